fn main() -> std::process::ExitCode {
    ldn_testbed::main()
}
