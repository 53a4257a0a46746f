"""Print each requirement in pyproject.toml, held at the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

LOWER_BOUND = re.compile(r"(?P<name>[\w.\[\],-]+) *>= *(?P<version>[\w.]+)[^;]*(?P<marker>;.*)?")


def lowest(project: dict) -> list[str]:
    """The pins of the dependencies and of the users' extras. The tools in `dev` are left free."""
    extras = (needs for name, needs in project["optional-dependencies"].items() if name != "dev")
    pins = []
    for requirement in (need for needs in (project["dependencies"], *extras) for need in needs):
        if not (bound := LOWER_BOUND.fullmatch(requirement)):
            raise SystemExit(f"{requirement!r} declares no lowest version. Write name>=version.")
        pins.append(f"{bound['name']}=={bound['version']}{bound['marker'] or ''}")
    return pins


if __name__ == "__main__":
    print(*lowest(tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]), sep="\n")
