//! The parts of the performance page that the benchmarks write. Each lies between two marks.

use std::path::Path;
use std::{fs, io};

pub struct Section {
    before: String,
    pub text: String,
    after: String,
}

impl Section {
    pub fn read(page: &Path, name: &str) -> io::Result<Self> {
        let start = format!("<!-- {name}: written by benches/run -->\n");
        let end = format!("<!-- end of {name} -->");
        let all = fs::read_to_string(page)
            .map_err(|cause| io::Error::other(format!("cannot read {page:?}: {cause}")))?;
        let parts = all
            .split_once(&start)
            .and_then(|(before, rest)| Some((before, rest.split_once(&end)?)));
        let Some((before, (text, after))) = parts else {
            return Err(io::Error::other(format!(
                "{page:?} lacks the lines {start:?} and {end:?}; add them"
            )));
        };
        Ok(Self { before: format!("{before}{start}"), text: text.into(), after: end + after })
    }

    pub fn replace(self, page: &Path, text: &str) -> io::Result<()> {
        fs::write(page, format!("{}\n{text}\n{}", self.before, self.after))
    }
}
