"""Files whose columns have their own types: Parquet, SAS, Stata, SPSS and R.

Libraries read them. What is left to do here is dates, which each of the statistical programs holds
as a count from a day of its own.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.data.cells import Style
from jaxsurv.data.layout import clean, wanted_in
from jaxsurv.data.libraries import library
from jaxsurv.errors import InputError, one_of

# For each ending, the program that writes it and pyreadstat's function that reads it.
STATISTICAL = {
    ".sas7bdat": ("sas", "read_sas7bdat"),
    ".xpt": ("sas", "read_xport"),
    ".dta": ("stata", "read_dta"),
    ".sav": ("spss", "read_sav"),
    ".zsav": ("spss", "read_sav"),
    ".por": ("spss", "read_por"),
}
PARQUET = (".parquet", ".pq")
R_FILES = (".rds", ".rdata", ".rda")

_DAY = 86_400  # seconds
_R_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}


class _TimeFormat(NamedTuple):
    """Display formats that mark a column of numbers as dates or durations."""

    pattern: str
    origin: str | None  # the day from which the numbers count; None for a duration
    unit: float  # in seconds


_SAS_DAYS = (
    "DATE|DAY|DDMMYY|MMDDYY|YYMMDD|YYMON|YYMM|YYQR?|MMYY|MONYY|MONNAME|MONTH|YEAR|QTRR?|JULIAN"
    "|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]|DOWNAME|NLDATE|(IS|[BE])8601DA"
)
_SAS_MOMENTS = r"DATETIME|DATEAMPM|MDYAMPM|DT\D+|NLDATM|(IS|[BE])8601D[NTZ]"
_SAS_DURATIONS = "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(IS|[BE])8601TM"
_TIME_FORMATS = {
    "stata": [
        _TimeFormat("%-?tc.*", "1960-01-01", 1e-3),
        _TimeFormat("%-?t?d.*", "1960-01-01", _DAY),
    ],
    "spss": [
        _TimeFormat(r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*", "1582-10-14", 1),
        _TimeFormat(r"[DM]?TIME[\d.]*", None, 1),
    ],
    "sas": [
        _TimeFormat(rf"({_SAS_MOMENTS})[\d.]*", "1960-01-01", 1),
        _TimeFormat(rf"({_SAS_DURATIONS})[\d.]*", None, 1),
        _TimeFormat(rf"({_SAS_DAYS})[BCDNPS]?[\d.]*", "1960-01-01", _DAY),
    ],
}
# Stata also counts weeks, months, quarters and half years from 1960. Its year has just 52 weeks.
_STATA_PERIOD = re.compile("%-?t([wmqh]).*")
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def _durations(seconds: ArrayLike) -> np.ndarray:
    """In microseconds, which reach far further than pandas' nanoseconds."""
    return np.round(np.asarray(seconds, float) * 1e6).astype("timedelta64[us]")


def _dates(seconds: np.ndarray, origin: str = "1970-01-01") -> np.ndarray:
    # The origin moves to 1970 before the unit shrinks, or the microseconds since 1582 would be too
    # many for a float to hold exactly.
    before_1970 = (np.datetime64(0, "s") - np.datetime64(origin, "s")).astype(float)
    return np.datetime64(0, "us") + _durations(seconds - before_1970)


def _stata_periods(counts: np.ndarray, period: str) -> np.ndarray:
    """The first day of each period."""
    years, periods = np.divmod(counts, _PERIODS_IN_A_YEAR[period])
    if period == "w":
        months, days = 12 * years, 7 * periods
    else:
        months_in_a_period = 12 // _PERIODS_IN_A_YEAR[period]
        months, days = 12 * years + months_in_a_period * periods, np.zeros(len(counts))
    first_of_month = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return first_of_month.astype("datetime64[us]") + _durations(_DAY * days)


def _as_displayed(column: pd.Series, display: str, program: str) -> pd.Series | np.ndarray:
    """The column as dates or durations if its ``display`` format says so, and else as it is."""
    period = _STATA_PERIOD.fullmatch(display)
    if program == "stata" and period:
        return _stata_periods(column.to_numpy(float), period[1])
    for time_format in _TIME_FORMATS[program]:
        if re.fullmatch(time_format.pattern, display, re.IGNORECASE):
            seconds = time_format.unit * column.astype(float).to_numpy()
            if time_format.origin is None:
                return _durations(seconds)
            return _dates(seconds, time_format.origin)
    return column


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """A SAS, Stata or SPSS file, known by its ending. Value labels are not applied."""
    program, reader = STATISTICAL[path.suffix.lower()]
    with library("pyreadstat", "stats", "a SAS, Stata or SPSS file") as pyreadstat:
        options = {"encoding": encoding} if encoding else {}
        read = getattr(pyreadstat, reader)
        table, metadata = read(str(path), disable_datetime_conversion=True, **options)
        table = table.replace("", None)  # how these programs write missing text
        for name, display in metadata.original_variable_types.items():
            if display and metadata.readstat_variable_types[name] != "string":
                table[name] = _as_displayed(table[name], display, program)
    return table


def read_parquet(source: Path | IO[bytes]) -> pd.DataFrame:
    """A Parquet file. An index that pandas stored in it becomes an ordinary column."""
    with library("pyarrow.parquet", "parquet", "Parquet") as parquet:
        return parquet.read_table(source).to_pandas(date_as_object=False, ignore_metadata=True)


def _r_numbers(values: ArrayLike) -> np.ndarray:
    """As floats. rdata gives whole numbers with a mask for NA."""
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_difftime(
    values: ArrayLike, attributes: Mapping[str, np.ndarray]
) -> pd.api.extensions.ExtensionArray:
    unit = _R_UNITS[str(attributes["units"][0])]
    return pd.array(_durations(_r_numbers(values) * unit))


# How rdata is to convert R's classes of times, from a vector's values and its attributes.
_R_CLASSES = {
    "Date": lambda values, _: _dates(_DAY * _r_numbers(values)),
    "POSIXct": lambda values, _: _dates(_r_numbers(values)),
    "difftime": _r_difftime,
}


def read_r(content: bytes, ending: str, name: str | None, wanted: list[str]) -> pd.DataFrame:
    """The data frame of that name, or else the one with most of the wanted columns. No R is run."""
    with library("rdata", "r", "an R data file") as rdata:
        parsed = rdata.parser.parse_data(content, extension=".rds" if ending == ".rds" else ".rda")
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
        converted = rdata.conversion.convert(parsed, classes)
    objects = converted if isinstance(converted, dict) else {"": converted}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError("The R file holds no data frame.")
    if name is None:
        name = _likeliest_frame(frames, wanted)
    one_of("data frame", name, frames)
    return frames[name].reset_index(drop=True)


def _likeliest_frame(frames: dict[str, pd.DataFrame], wanted: list[str]) -> str:
    scores = {name: wanted_in(list(map(str, frame)), wanted) for name, frame in frames.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"The data frames {best} could each be the data. Give sheet= (--sheet).")
    return best[0]


def finished(table: pd.DataFrame, stated: Style) -> pd.DataFrame:
    """With tidy names, and with the user's codes as missing values."""
    if len(table.columns) == 0:
        return table
    columns = [_without_codes(column, stated) for _, column in table.items()]
    return pd.concat(columns, axis=1).set_axis([clean(str(name)) for name in table], axis=1)


def _without_codes(column: pd.Series, stated: Style) -> pd.Series:
    if not stated.missing or column.dtype.kind in "bmM":
        return column
    if column.dtype.kind in "iuf":
        codes = stated.missing_numbers()
        widened = np.array(codes, "float32").tolist()  # as a Stata float arrives
        return column.mask(column.astype(float).isin([*codes, *widened]))
    return column.mask(column.astype(str).str.strip().str.lower().isin(stated.missing))
