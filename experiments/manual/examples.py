"""Run a page's examples in the present folder, as its reader would."""

import re
import shlex
from pathlib import Path

from jaxeeg.cli import main


def run_examples(page: Path) -> int:
    """Gives their number. The set-up commands of the README are left to .ci/run."""
    names, count = {"__name__": __name__}, 0
    for language, code in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            count += 1
        for line in code.splitlines() if language == "sh" else ():
            if " -m venv " not in line:
                program, *arguments = shlex.split(line, comments=True)
                if program != "jaxeeg" or main(arguments):
                    raise RuntimeError(f"{page.name}: this failed: {line}")
                count += 1
    return count


def pictures_of(page: Path) -> list[str]:
    """The pictures that a walk-through shows. Its examples write them."""
    return re.findall(r"\]\(\.\./pictures/(.*?)\)", page.read_text("utf-8"))
