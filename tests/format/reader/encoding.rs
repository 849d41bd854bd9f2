//! The page's "Frames": the CRC, the frame, and the types of a body.

pub fn crc(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xEDB8_8320);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

pub fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap())
}

pub struct Frame<'a> {
    pub format: u8,
    pub body: &'a [u8],
    pub crc: u64,
    /// The offset in the file of the byte after it.
    pub end: usize,
}

impl<'a> Frame<'a> {
    pub fn at(file: &'a [u8], offset: usize, magic: &[u8; 4]) -> Self {
        let head = &file[offset..][..20];
        assert_eq!(&head[..4], magic);
        let newest = if matches!(magic, b"DupC" | b"DupR" | b"DupI") { 2 } else { 1 };
        assert!(
            (1..=newest).contains(&head[4]) && head[5..8] == [0; 3],
            "the version and the features"
        );
        assert_eq!(u32_at(head, 16), crc(&head[..16]) ^ offset as u32);
        let body = &file[offset + 20..][..u32_at(head, 8) as usize];
        assert_eq!(u32_at(head, 12), crc(body));
        Self { format: head[4], body, crc: u32_at(head, 12).into(), end: offset + 20 + body.len() }
    }
}

/// What is left to read of a body.
pub struct Body<'a>(&'a [u8]);

/// Reads `bytes`, of which none may be left over.
pub fn whole<T>(bytes: &[u8], read: impl FnOnce(&mut Body) -> T) -> T {
    let mut body = Body(bytes);
    let value = read(&mut body);
    assert!(body.0.is_empty(), "{} bytes are left over", body.0.len());
    value
}

impl Body<'_> {
    fn take(&mut self, count: usize) -> &[u8] {
        self.0.split_off(..count).expect("the body ends early")
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.take(1)[0]
    }

    pub fn bool(&mut self) -> bool {
        [false, true][usize::from(self.byte())]
    }

    pub fn int(&mut self) -> u64 {
        match self.byte() {
            last @ ..0x80 => last.into(),
            low => u64::from(low & 0x7F) | self.int() << 7,
        }
    }

    pub fn size(&mut self) -> usize {
        self.int().try_into().unwrap()
    }

    pub fn id(&mut self) -> [u8; 16] {
        self.take(16).try_into().unwrap()
    }

    pub fn bytes(&mut self) -> Vec<u8> {
        let length = self.size();
        self.take(length).to_vec()
    }

    pub fn text(&mut self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.int()).map(|_| item(self)).collect()
    }

    pub fn optional<T>(&mut self, item: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.bool().then(|| item(self))
    }
}
