fn main() -> std::process::ExitCode {
    ldn_dataplane::main()
}
