"""Models that are checked against lavaan. `python -m tests.ordinal.more_cases` fits them in R."""

import json
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.ordinal.cases import EIGHT, TWO, table

HERE = Path(__file__).parent
_SEXES = {"group": "gender", "ordered": EIGHT}
_SCALAR = _SEXES | {"group_equal": ["loadings", "thresholds"]}
_THETA = {"parameterization": "theta"}
MODELS = {
    "plain": (TWO, {"ordered": EIGHT}),
    "covariance": (f"{TWO}\nN1 ~~ N2\nN3 ~~ C4", {"ordered": EIGHT}),
    "labels": (
        "N =~ N1 + a*N2 + a*N3 + N4\nC =~ C1 + C2 + C3 + C4\nC ~ b*N\n"
        "N1 | k*t1\nN4 | k*t1 + -0.2*t2\ngap := a*b - k",
        {"ordered": EIGHT},
    ),
    "theta": (TWO, {"ordered": EIGHT} | _THETA),
    "configural": (TWO, _SEXES),
    "scalar": (TWO, _SCALAR),
    "scalar_std_lv": (TWO, _SCALAR | {"std_lv": True}),
    "partial": (TWO, _SCALAR | {"group_partial": ["N4 | t2", "N =~ N4"]}),
    "scalar_ulsmv": (TWO, _SCALAR | {"estimator": "ULSMV"}),
    "scalar_pairwise": (TWO, _SCALAR | {"missing": "pairwise"}),
    "scalar_theta": (TWO, _SCALAR | _THETA),
    "strict": (TWO, _SEXES | _THETA | {"group_equal": ["loadings", "thresholds", "residuals"]}),
    "scalar_mixed": (
        TWO,
        _SCALAR | {"ordered": EIGHT[:6]},
    ),
    "intercepts": (TWO, _SEXES | {"group_equal": ["loadings", "intercepts"]}),
    "binary": (TWO, _SCALAR | {"halved": True}),
}
NESTED = [("plain", "covariance"), ("scalar", "configural"), ("strict", "scalar_theta")]


def data_for(options):
    """And the arguments of `cfa`."""
    options = {"missing": "listwise"} | options
    data = table()[[*EIGHT, "gender"]]
    if options.pop("halved", False):
        data[EIGHT] = (data[EIGHT] > 3).where(data[EIGHT].notna()).astype(float)
    return data, options


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        calls = {}
        for name, (model, given) in MODELS.items():
            rows, arguments = data_for(given)
            rows.to_csv(Path(folder, f"{name}.csv"), index=False)
            calls[name] = [model, arguments]
        Path(folder, "models.json").write_text(json.dumps({"models": calls, "nested": NESTED}))
        found = subprocess.run(
            ["Rscript", HERE / "more_lavaan.R", folder], check=True, stdout=subprocess.PIPE
        )
    parts = (f" {json.dumps(k)}: {json.dumps(x)}" for k, x in json.loads(found.stdout).items())
    (HERE / "more_lavaan.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
