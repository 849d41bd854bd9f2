//! Holds a command still at a known point, so that a test can change things under it.

use std::io::{PipeReader, Read, Write};
use std::process::Child;

use rustix::fs::{OFlags, fcntl_setfl};

use crate::vault::{Run, Vault};

/// A command that blocks at its first note or warning, since its standard error is a full pipe.
pub struct Paused {
    child: Child,
    errors: PipeReader,
}

impl Paused {
    pub fn start(vault: &Vault, line: &str) -> Self {
        let (errors, mut pipe) = std::io::pipe().unwrap();
        fcntl_setfl(&pipe, OFlags::NONBLOCK).unwrap();
        while pipe.write(&[0; 512]).is_ok() {}
        fcntl_setfl(&pipe, OFlags::empty()).unwrap();
        Self { child: vault.command(line).stderr(pipe).spawn().unwrap(), errors }
    }

    #[allow(dead_code, reason = "not every test program that has this module needs it")]
    pub fn kill(mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }

    pub fn resume(mut self) -> Run {
        let reader = std::thread::spawn(move || {
            let mut errors = Vec::new();
            self.errors.read_to_end(&mut errors).unwrap();
            errors.retain(|&byte| byte != 0);
            errors
        });
        let mut run = Run::of(self.child);
        run.0.stderr = reader.join().unwrap();
        run
    }
}
