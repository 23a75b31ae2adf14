fn main() -> std::process::ExitCode {
    prefetchd::main()
}
