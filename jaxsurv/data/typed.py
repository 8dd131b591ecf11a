"""Files whose columns have their own types: Parquet, SAS, Stata, SPSS and R."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.layout import clean, wanted_in
from jaxsurv.data.libraries import library
from jaxsurv.errors import InputError, one_of

STATISTICAL = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
}
PARQUET, R_FILES = (".parquet", ".pq"), (".rds", ".rdata", ".rda")
_DAY = 86_400
_SAS_DAYS = (
    "DATE|DAY|DDMMYY|MMDDYY|YYMMDD|YYMON|YYMM|YYQR?|MMYY|MONYY|MONNAME|MONTH|YEAR|QTRR?|JULIAN"
)
_SAS_DAYS += "|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]|DOWNAME|NLDATE|(IS|[BE])8601DA"
# Each program's display formats: the day from which they count (None for a duration), and the
# seconds in their unit.
_FORMATS: dict[str, list[tuple[str, str | None, float]]] = {
    "stata": [("%-?tc.*", "1960-01-01", 1e-3), ("%-?t?d.*", "1960-01-01", _DAY)],
    "spss": [
        (r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*", "1582-10-14", 1),
        (r"[DM]?TIME[\d.]*", None, 1),
    ],
    "sas": [
        (r"(DATETIME|DATEAMPM|MDYAMPM|DT\D+|NLDATM|(IS|[BE])8601D[NTZ])[\d.]*", "1960-01-01", 1),
        (r"(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(IS|[BE])8601TM)[\d.]*", None, 1),
        (rf"({_SAS_DAYS})[BCDNPS]?[\d.]*", "1960-01-01", _DAY),
    ],
}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}


def _duration(seconds: Any) -> np.ndarray:
    return np.round(np.asarray(seconds, float) * 1e6).astype("timedelta64[us]")


def _as_displayed(column: pd.Series, display: str, program: str) -> Any:
    """Dates and durations, which these programs hold as numbers with a display format."""
    if program == "stata" and (period := re.fullmatch("%-?t([wmqh]).*", display)):
        years, part = np.divmod(column.to_numpy(float), per_year := _STATA_PERIODS[period[1]])
        months = 12 * years + (0 if per_year == 52 else 12 // per_year * part)
        first = (np.datetime64("1960-01") + months.astype("timedelta64[M]")).astype(
            "datetime64[us]"
        )
        return first + _duration(7 * _DAY * part * (per_year == 52))
    for pattern, origin, unit in _FORMATS[program]:
        if re.fullmatch(pattern, display, re.IGNORECASE):
            if origin is None:
                return _duration(unit * column)
            before_1970 = (np.datetime64(0, "s") - np.datetime64(origin, "s")).astype(float)
            return np.datetime64(0, "us") + _duration(unit * column.astype(float) - before_1970)
    return column


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """Value labels are not applied."""
    ending = path.suffix.lower()
    program = "stata" if ending == ".dta" else "sas" if ending in (".sas7bdat", ".xpt") else "spss"
    with library("pyreadstat", "stats", "a SAS, Stata or SPSS file") as pyreadstat:
        options = {"encoding": encoding} if encoding else {}
        read = getattr(pyreadstat, STATISTICAL[ending])
        table, about = read(str(path), disable_datetime_conversion=True, **options)
        table = table.replace("", None)  # how these programs write missing text
        for name, display in about.original_variable_types.items():
            if display and about.readstat_variable_types[name] != "string":
                table[name] = _as_displayed(table[name], display, program)
    return table


def read_parquet(source: Any) -> pd.DataFrame:
    """From a path or a file."""
    with library("pyarrow.parquet", "parquet", "Parquet") as parquet:
        return parquet.read_table(source).to_pandas(date_as_object=False, ignore_metadata=True)


def _r_numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)  # type: ignore[no-any-return]


def _r_duration(values: Any, about: Any) -> Any:
    units = {"secs": 1, "mins": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
    return pd.array(_duration(_r_numbers(values) * units[str(about["units"][0])]))


def read_r(content: bytes, ending: str, name: str | None, wanted: list[str]) -> pd.DataFrame:
    """The data frame of that name, or the only one that holds the wanted columns. No R is run."""
    classes = {
        "Date": lambda values, _: np.datetime64(0, "us") + _duration(_DAY * _r_numbers(values)),
        "POSIXct": lambda values, _: np.datetime64(0, "us") + _duration(_r_numbers(values)),
        "difftime": _r_duration,
    }
    with library("rdata", "r", "an R data file") as rdata:
        parsed = rdata.parser.parse_data(content, extension=".rds" if ending == ".rds" else ".rda")
        found = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError("The R file holds no data frame.")
    if name is not None:
        one_of("data frame", name, frames)
    scores = {key: wanted_in([*map(str, frame)], wanted) for key, frame in frames.items()}
    best = [name] if name else [key for key in frames if scores[key] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"The data frames {best} could each be the data. Give sheet= (--sheet).")
    return frames[best[0]].reset_index(drop=True)


def finished(table: pd.DataFrame, missing: frozenset[str], numbers: list[float]) -> pd.DataFrame:
    """With tidy names, and with the user's codes as missing values."""
    columns = []
    for _, column in table.items():
        if missing and column.dtype.kind in "iuf":
            single = np.array(numbers, "float32").tolist()  # a Stata float arrives widened
            column = column.mask(column.astype(float).isin([*numbers, *single]))
        elif missing and column.dtype.kind not in "bmM":
            column = column.mask(column.astype(str).str.strip().str.lower().isin(missing))
        columns.append(column)
    return (
        pd.concat(columns, axis=1).set_axis([clean(str(name)) for name in table], axis=1)
        if columns
        else table
    )
