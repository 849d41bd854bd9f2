#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| duplet::_internals::settings(input));
