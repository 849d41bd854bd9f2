#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(duplet::_internals::catalog(input)));
