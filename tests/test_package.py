import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxid as jid
from jaxid.cli import keys
from jaxid.cli.schema import Config
from tests.manual import examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(code, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | variables
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip()


@pytest.mark.slow
def test_import_is_light_and_turns_on_64_bits():
    code = (
        "import sys, jax, jaxid; heavy = {'matplotlib', 'pandas', 'pydantic', 'dask', 'diffrax'};"
        "print(jax.numpy.ones(1).dtype, *heavy & set(sys.modules))"
    )
    assert python(code) == "float64"
    assert python(code, JAX_ENABLE_X64="0") == "float32"


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_in_the_docs_runs_without_a_warning(page, tmp_path, monkeypatch):
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": page.stem})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def public():
    modules = {"": jid, "signals.": jid.signals, "plot.": jid.plot, "extend.": jid.extend}
    names = {prefix + n: getattr(m, n) for prefix, m in modules.items() for n in m.__all__}
    return {name: thing for name, thing in names.items() if not inspect.ismodule(thing)}


def test_every_public_name_has_a_docstring_and_is_in_the_api_page():
    page, things = (ROOT / "docs" / "api.md").read_text(), public()
    assert [name for name in things if not re.search(rf"`{name}[`(]", page)] == []
    for name, thing in things.items():
        members = inspect.getmembers(thing) if inspect.isclass(thing) else []
        own = [
            (f"{name}.{key}", member)
            for key, member in members
            if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
        ]
        assert [label for label, x in [(name, thing), *own] if not inspect.getdoc(x)] == []


def test_every_config_key_is_in_the_manual():
    pages = "".join((ROOT / "docs" / f"{name}.md").read_text() for name in ("configs", "data"))
    sections = [Config, *keys.Section.__subclasses__()]
    names = {name for section in sections for name in section.model_fields}
    assert {name for name in names if not re.search(rf"[`.\[]{name}\b", pages)} == set()
