# shellcheck shell=bash
# What the scripts share. It also moves to the top of the repository.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        sudo "$@"
    fi
}
