//! Manual pages and shell completions, made from a program's own command line.

use std::io;
use std::path::Path;

use clap::{Command, Parser};
use clap_complete::Shell;

/// Parses the command line. `PROGRAM --write-manuals FOLDER` writes the files and exits instead.
pub fn parse<T: Parser>() -> T {
    if let [_, flag, folder] = &std::env::args_os().collect::<Vec<_>>()[..]
        && flag == "--write-manuals"
    {
        let written = write(T::command(), Path::new(folder));
        let failed =
            written.inspect_err(|error| eprintln!("cannot write to {}: {error}", folder.display()));
        std::process::exit(failed.is_err().into());
    }
    T::parse()
}

fn write(mut command: Command, folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(command.clone(), folder)?;
    let name = command.get_name().to_owned();
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut command, &name, folder)?;
    }
    Ok(())
}
