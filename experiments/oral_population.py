"""Writes SIMULATED concentrations of an oral drug in 40 subjects, as an event table."""

import numpy as np

import jaxid as jid

HEADER = """\
# Simulated: one compartment with ka 1.5 /h, CL 3 (WT/70)^0.75 L/h and V 25 (WT/70) L.
# CL and V vary log-normally by 0.3 and 0.2, and the error by 0.15.
# TIME is in h, AMT in mg, DV in mg/L.
ID,TIME,AMT,DV,WT,SEX"""
WINDOWS = [(0.25, 1), (1, 3), (3, 8), (8, 16), (16, 24)]  # each subject has a sample in each

if __name__ == "__main__":
    rng, lines = np.random.default_rng(0), [HEADER]
    for subject in range(1, 41):
        weight, dose = round(72 * np.exp(0.22 * rng.normal())), 100 * (1 + subject % 2)
        described = f"{weight},{rng.choice(['female', 'male'])}"
        clearance = 3 * (weight / 70) ** 0.75 * np.exp(0.3 * rng.normal())
        volume = 25 * weight / 70 * np.exp(0.2 * rng.normal())
        t, ka, ke = rng.uniform(*np.transpose(WINDOWS)).round(2), 1.5, clearance / volume
        y = dose / volume * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
        y *= np.exp(0.15 * rng.normal(size=len(t)))
        lines.append(f"{subject},0,{dose},.,{described}")
        lines += [f"{subject},{a:g},.,{b:.3g},{described}" for a, b in zip(t, y, strict=True)]
    jid.datasets.path("oral_population").write_text("\n".join(lines) + "\n")
