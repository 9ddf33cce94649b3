# shellcheck shell=bash
# Completion for mcrelayctl and the daemons. It reads their --help, so it knows what they know.

_mcrelay() {
    local program=$1 current=$2 previous=$3 help commands word
    help=$("$program" --help 2>/dev/null) || return
    commands=$(sed -n '/^Commands:/,/^$/s/^  \([a-z-]\+\).*/\1/p' <<<"$help")
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        if grep -qxF -e "$word" <<<"$commands"; then
            help=$(sed '/^Commands:/,$d' <<<"$help" && "$program" "$word" --help)
            commands=
            break
        fi
    done

    local kind='' words
    [[ $previous =~ ^--[a-z-]+$ ]] && kind=$(sed -n "s/^  $previous \([A-Z]\+\).*/\1/p" <<<"$help")
    if [[ -z $kind && $current == -* ]]; then
        words=$(sed -n 's/^  \(-[a-z],\)\?\(--[a-z-]\+\).*/\2/p' <<<"$help" | sort -u)
    elif [[ -z $kind && -n $commands ]]; then
        words=$commands
    elif [[ $kind =~ ^(|FILE|PATH)$ ]]; then
        compopt -o default 2>/dev/null
    fi
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -F _mcrelay mcrelayctl mcrelayd mcrelay-dataplane
