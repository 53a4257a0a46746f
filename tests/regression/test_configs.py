import math

import pytest


@pytest.mark.slow
def test_a_curve_and_its_rival_from_a_few_lines(root, run, tmp_path):
    code, output, result = run(root / "configs" / "stem_cells.toml", "report.rivals=weibull")
    assert code == 0, output
    assert result["derived"]["D0"]["value"] == pytest.approx(1 / 0.93411, rel=1e-5)
    assert result["chi_square"]["Qr"] == pytest.approx(7.595, abs=5e-4)
    assert [row["model"] for row in result["comparison"]] == ["target", "weibull"]
    assert result["profile"]["rate"][0] < 0.93411 < result["profile"]["rate"][1]

    code, output, _ = run(root / "configs" / "e_coli.toml", "method.particles=10", out="other")
    assert code == 2 and "particles does not apply to 'scoring'" in output


@pytest.mark.slow
def test_an_assay_from_a_config(reference, run, tmp_path):
    config = tmp_path / "assay.toml"
    config.write_text(
        f'[data]\npath = "{(reference / "finney.csv").as_posix()}"\noutputs = "affected"\n'
        '[model]\nkind = "hill"\ntrials = "total"\nfixed = { E0 = 0, Einf = 1 }\n'
    )
    code, output, result = run(config)
    assert code == 0, output
    # MASS's dose.p gives the logarithm and its error.
    dose = result["derived"]["ED90"]
    found = math.log(dose["value"]), dose["stderr"] / dose["value"]
    assert found == pytest.approx((2.2825948, 0.0989857), rel=1e-6)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Observed and expected" in page and "Covariance and joint region" in page
