#![no_main]
libfuzzer_sys::fuzz_target!(|data: &[u8]| ldn_fuzz::import(data));
