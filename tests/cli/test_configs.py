"""The shipped configs that no other test runs, at reduced size."""

import pytest

SMALLER = {
    "e_coli": [],
    "plaques": [],
    "overdispersion_study": [
        "study.trials=50",
        'study.sweep={"study.arguments.dispersion" = ["none", "pearson"]}',
        "study.arguments.variance_ratio=4",
    ],
    "particle_em_paths": ["study.trials=4"],
}


def test_every_config_is_run_by_some_test(root):
    tests = "".join(path.read_text() for path in (root / "tests").rglob("test_*.py"))
    names = {path.stem for path in (root / "configs").glob("*.toml")}
    assert {name for name in names if f'"{name}.toml"' not in tests} <= set(SMALLER) <= names


@pytest.fixture
def result(root, run):
    def of(name):
        code, output, found = run(root / "configs" / f"{name}.toml", *SMALLER[name])
        assert code == 0, output
        return found

    return of


@pytest.mark.slow
@pytest.mark.parametrize(("name", "Qr"), [("e_coli", 3.031), ("plaques", 14.086)])
def test_fromes_tables(result, name, Qr):
    assert result(name)["chi_square"]["Qr"] == pytest.approx(Qr, abs=5e-4)


@pytest.mark.slow
def test_only_a_dispersion_keeps_the_coverage(result):
    plain, widened = (p["summary"]["rate"] for p in result("overdispersion_study")["points"])
    # Errors half as wide as they should be cover P(|z| < 0.98).
    for row, share in ((plain, 0.673), (widened, 0.95)):
        assert row["coverage"] == pytest.approx(share, abs=3 * (share * (1 - share) / 50) ** 0.5)


@pytest.mark.slow
def test_the_paths_of_em_and_their_figures(result, tmp_path):
    b = result("particle_em_paths")["points"][0]["summary"]["b"]
    # Table 1's spread of b. The starts, from 12.5 to 37.5, are as near in 1 run of 5,000.
    assert b["used"] == 4 and b["rmse"] < 0.99
    assert "Fig. 4" in (tmp_path / "out" / "report.html").read_text()
