#!/usr/bin/python3
"""Installs man pages, made of the programs' --help and of the manual's page on the configuration.

meson install runs it with: MAN_FOLDER VERSION CONFIGURATION_PAGE PROGRAM...
"""

import datetime
import os
import pathlib
import re
import subprocess
import sys
import time
from collections.abc import Iterator

SECTIONS = {"mcrelayctl": 1, "mcrelay.toml": 5, "mcrelayd": 8, "mcrelay-dataplane": 8}


def help_of(*command: str) -> str:
    return subprocess.check_output([*command, "--help"], text=True, timeout=60)


def escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&])", r"\\\1", text)


def blocks_of(help_text: str) -> Iterator[tuple[str, list[str]]]:
    """Each unindented line after the usage, with the indented ones under it."""
    for block in re.split(r"\n+(?=\S)", help_text.strip())[2:]:
        title, *lines = block.split("\n")
        yield title, lines


def entries_of(lines: list[str]) -> list[list[str]]:
    # A long name pushes its description onto the next line.
    joined = re.sub(r"\n {3,}", "  ", "\n".join(lines))
    return [(re.split(r" {2,}", line.strip(), maxsplit=1) + [""])[:2] for line in joined.split("\n")]


def help_as_markdown(help_text: str, is_command: bool) -> Iterator[str]:
    for title, lines in blocks_of(help_text):
        if title == "Examples:":
            yield "\n".join(["Examples:", "", "```", *map(str.strip, lines), "```"])
        elif not lines:
            if not is_command:
                yield escaped(title)
        elif entries := [entry for entry in entries_of(lines) if not (is_command and "--help" in entry[0])]:
            yield escaped(title) if is_command else f"# {title.rstrip(':').upper()}"
            yield from (f"**{escaped(name)}**\n: {escaped(meaning)}" for name, meaning in entries)


def program_page(program: str) -> Iterator[str]:
    help_text = help_of(program)
    summary, usage = help_text.splitlines()[:2]
    yield f"# NAME\n\n{pathlib.Path(program).name} - {summary[0].lower()}{summary[1:].rstrip('.')}"
    yield f"# SYNOPSIS\n\n{escaped(usage.removeprefix('Usage: '))}"
    yield from help_as_markdown(help_text, is_command=False)
    if SECTIONS[pathlib.Path(program).name] == 8:
        yield pathlib.Path(__file__).with_name("daemons.md").read_text()
    commands = dict(blocks_of(help_text)).get("Commands:")
    for name, _ in entries_of(commands) if commands else []:
        command_help = help_of(program, name)
        summary, usage = command_help.splitlines()[:2]
        yield f"## {escaped(usage.removeprefix('Usage: '))}\n\n{escaped(summary)}."
        yield from help_as_markdown(command_help, is_command=True)


def table_as_list(table: re.Match[str]) -> str:
    """Tables with sentences in them do not fit a terminal."""
    headings, _, *rows = ([cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
                          for line in table[0].splitlines())
    entries = []
    for term, *cells in rows:
        facts = {heading: cell.rstrip(".") for heading, cell in zip(headings[1:], cells) if cell}
        meaning = [facts.pop("Meaning")] if "Meaning" in facts else []
        sentences = meaning + [f"{heading}: {cell}" for heading, cell in facts.items()]
        entries.append(f"{term}\n: {'. '.join(sentences)}.\n")
    return "\n".join(entries)


def configuration_page(markdown: str) -> Iterator[str]:
    yield "# NAME\n\nmcrelay.toml - the configuration of mcrelayd and mcrelay-dataplane\n\n# DESCRIPTION"
    text = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", markdown.split("\n", 1)[1])
    yield re.sub(r"(?m)(^\|.*\n)+", table_as_list, text)


def install(folder: pathlib.Path, version: str, name: str, paragraphs: Iterator[str]) -> None:
    others = ", ".join(f"**{other}**({section})" for other, section in SECTIONS.items() if other != name)
    markdown = "\n\n".join([*paragraphs, f"# SEE ALSO\n\n{others}, and the manual in share/doc/mcrelay.\n"])
    day = datetime.datetime.utcfromtimestamp(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))).date()
    facts = {"title": name.upper(), "section": SECTIONS[name], "date": day, "source": f"mcrelay {version}"}
    page = folder / f"man{SECTIONS[name]}" / f"{name}.{SECTIONS[name]}"
    page.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run(["lowdown", "-s", "-Tman", "--out-no-smarty", "--parse-no-autolink", "--parse-no-super",
                    "-o", str(page), *(f"-M{key}={value}" for key, value in facts.items())],
                   input=markdown, text=True, check=True)


def main() -> None:
    man_folder, version, configuration, *programs = sys.argv[1:]
    os.umask(0o022)
    folder = pathlib.Path(os.environ["MESON_INSTALL_DESTDIR_PREFIX"]) / man_folder
    install(folder, version, "mcrelay.toml", configuration_page(pathlib.Path(configuration).read_text()))
    for program in programs:
        install(folder, version, pathlib.Path(program).name, program_page(program))


if __name__ == "__main__":
    main()
