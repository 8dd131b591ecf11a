"""Fits that version 0.1.0 made of formulas and columns that it misread, or could not load again.

``python -m tests.released.first_meaning`` wrote ``misread/`` with 0.1.0. It refuses to do so again.
"""

import datetime
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

MISREAD = Path(__file__).parent / "misread"
TABLE = pd.read_csv(Path(__file__).parent.parent / "reference" / "data" / "formula-table.csv")
START = pd.Series(pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(TABLE.index, "D"))
TABLE = TABLE.assign(
    narrow=TABLE["age"].astype("int8"),
    single=TABLE["t"].astype("float32"),
    band=pd.cut(TABLE["age"], [0, 50, 70, 100]),
    wait=pd.to_timedelta(TABLE["t"], "D"),
    start=START,
    end=START + pd.to_timedelta(TABLE["t"], "D"),
    first=datetime.date(2020, 1, 1),
    last=[datetime.date(2020, 1, 1) + datetime.timedelta(int(t) + 1) for t in TABLE["t"]],
)
FAULTY = {
    "precedence": "Surv(t, e & age <= 60) ~ male",
    "sum": "Surv(t, e) ~ I((age > 60) + (male == 1)) + C(stage, contr.sum) + bs(age, df=3)",
    "wrapped": "Surv(t, e) ~ narrow + I(narrow^2) + arm",
    "third": "Surv(t, e) ~ pmax(male, smoker, obese) + strata(stage)",
}
SOUND = {
    "float32": "Surv(single, e) ~ age + poly(single % 3, 2) + factor(stage) + np.log(age)",
    "duration": "Surv(wait, e) ~ band",
    "zoned": "Surv(end - start, e) ~ age",
    "dates": "Surv(last - first, e) ~ age",
}


def predictions(fit):
    return np.asarray(fit.survival([4.0, 9.0], TABLE[:9].copy()), float).tolist()


if __name__ == "__main__":
    MISREAD.mkdir()
    fits = {name: js.cox(formula, TABLE.copy()) for name, formula in (FAULTY | SOUND).items()}
    for name, fit in fits.items():
        fit.save(MISREAD / f"{name}.jaxsurv")
        (MISREAD / f"{name}.pickle").write_bytes(pickle.dumps(fit))
    found = {name: predictions(fit) for name, fit in fits.items()}
    (MISREAD / "predictions.json").write_text(json.dumps(found))
