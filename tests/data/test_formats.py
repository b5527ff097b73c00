"""Each format reads back as it was written, and damaged input ends in our own errors."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import pickle
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from dptorch._utils.limits import Limits
from dptorch.data.tables import Plan, ReadOptions, read_dataset
from dptorch.errors import InputError


def random_frame(seed, rows=30):
    generator = np.random.default_rng(seed)
    scale = 10.0 ** generator.integers(-2, 6)
    frame = pd.DataFrame(
        {
            "age": generator.integers(18, 90, rows).astype(float),
            "dose": (generator.normal(size=rows) * scale).round(generator.integers(2, 6)),
            "town": generator.choice(["Zürich", "St. Gallen", "Basel, BS", "d'Oex"], rows),
            "visit": pd.Timestamp("2021-01-01") + pd.to_timedelta(generator.integers(0, 900, rows), "D"),
            "y": generator.choice(["yes", "no"], rows),
        }
    )
    frame.loc[generator.choice(rows, generator.integers(4)), "dose"] = np.nan
    return frame


def read(path, task="binary", limits=Limits()):  # noqa: B008
    return read_dataset([str(path)], ReadOptions(), Plan(task, standard=False, limits=limits))


def assert_equal(dataset, frame):
    expected = pd.get_dummies(frame.drop(columns="y"), prefix_sep="=", dtype=float)
    expected["dose"] = expected.dose.fillna(expected.dose.mean())
    expected["visit"] = (expected.visit - pd.Timestamp("1970-01-01")).dt.days
    assert sorted(dataset.schema.features) == sorted(expected)
    np.testing.assert_allclose(dataset.features, expected[dataset.schema.features], rtol=1e-12, atol=1e-12)
    assert dataset.targets.tolist() == (frame.y == "yes").tolist()


def as_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
        for j, value in enumerate(row):
            style = xlwt.easyxf(num_format_str="yyyy-mm-dd" if isinstance(value, pd.Timestamp) else "general")
            sheet.write(i, j, "" if pd.isna(value) else value, style)
    book.save(str(path))


def as_arff(frame, path):
    towns = ",".join(f'"{town}"' for town in set(frame.town))
    kinds = zip(frame, ["numeric", "REAL", f"{{{towns}}}", "date yyyy-MM-dd", "{no,yes}"], strict=True)
    head = "% note\n@RELATION t\n" + "".join(f"@attribute '{name}' {kind}\n" for name, kind in kinds) + "@data\n"
    path.write_text(head + frame.to_csv(index=False, header=False, na_rep="?"), encoding="utf-8")


def as_zip(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/t.csv", frame.to_csv(index=False))
        archive.writestr("__MACOSX/data/._t.csv", "\0")


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "zip": as_zip,
    "bz2": lambda frame, path: frame.to_csv(path, index=False),
    "xz": lambda frame, path: frame.to_csv(path, index=False),
    "arff": as_arff,
    "xls": as_xls,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "ods": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: frame.astype({"y": "category"}).to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "npz": lambda frame, path: np.savez(
        path, **{k: np.array(v.tolist() if k in "town y" else v) for k, v in frame.items()}
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_reads_back(tmp_path, kind):
    WRITERS[kind](frame := random_frame(1), path := tmp_path / f"t.{kind}")
    assert_equal(read(path.rename(tmp_path / "unnamed")), frame)


def as_r_does(frame, delimiter, point, headed):
    frame = frame.set_axis([str(3 * row + 1) for row in frame.index])
    label = "" if headed else False
    return frame.to_csv(sep=delimiter, decimal=point, na_rep="NA", index_label=label, date_format="%Y-%m-%d")


def as_a_spreadsheet_does(frame, delimiter, point, dates):
    marks = str.maketrans(",.", ".," if point == "," else ",.")
    shown = frame.assign(dose=["" if np.isnan(dose) else f"{dose:,.5f}".translate(marks) for dose in frame.dose])
    return shown.to_csv(index=False, sep=delimiter, decimal=point, date_format=dates, lineterminator="\r\n")


DIALECTS = [
    lambda frame: frame.to_csv(),
    lambda frame: frame.to_csv(index=False, sep="\t", quoting=csv.QUOTE_ALL),
    lambda frame: frame.to_csv(index=False, sep="|", na_rep=".", float_format="%.17e"),
    lambda frame: as_r_does(frame, " ", ".", False),
    lambda frame: as_r_does(frame, ",", ".", True),
    lambda frame: as_r_does(frame, ";", ",", True),
    lambda frame: as_a_spreadsheet_does(frame, ",", ".", "%m/%d/%Y"),
    lambda frame: as_a_spreadsheet_does(frame, ";", ",", "%d.%m.%Y"),
    lambda frame: "Report;;;;\r\n;;;;\r\n" + as_a_spreadsheet_does(frame, ";", ",", "%d-%b-%y") + ";;;;\r\n",
]


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.integers(20, 60),
    st.sampled_from(DIALECTS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_random_tables_read_back_equal(tmp_path_factory, seed, rows, dialect, encoding):
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(dialect(frame := random_frame(seed, rows)).encode(encoding))
    assert_equal(read(path), frame)


def damaged(content, generator):
    pieces = [b'"', b"\n", b",", b";", b"'", b"\0", b"\xff", b"1e999", b":", b"@data", b"{", b"#", b"-", b"9" * 30, b""]
    for _ in range(generator.integers(1, 6)):
        start = generator.integers(len(content) + 1) if generator.random() < 0.6 else generator.integers(60)
        end = start + generator.choice([0, 1, 5, 40, 10**6], p=[0.4, 0.3, 0.15, 0.1, 0.05])
        content = content[:start] + pieces[generator.integers(len(pieces))] + content[end:]
    return content


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "arff", "libsvm", "zip", "xz", "npz"])
def test_damaged_files_end_in_our_own_errors(tmp_path, kind, tries=150):
    path = tmp_path / f"t.{kind}"
    WRITERS.get(kind, lambda *_: path.write_text("1 1:0.5 3:2\n-1 2:1e-3 4:7\n" * 4))(random_frame(2, 12), path)
    content, generator, refusals = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(tries):
        path.write_bytes(damaged(content, generator))
        try:
            assert np.isfinite(read(path).features.sum())
        except InputError:
            refusals += 1
    assert refusals


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'[{"a": 1}]', "JSON"),
        (pickle.dumps([1]), "pickle"),
        (b"%PDF-1.4", "PDF"),
        (gzip.compress(b"RDX3\nX", mtime=0), "RData"),
    ],
)
def test_any_other_file_is_named_for_what_it_is(tmp_path, content, name):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=name):
        read(tmp_path / "t.csv")


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", content)
    return packed.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda text: lzma.compress(text, preset=0), zipped])
def test_the_limit_holds_as_an_archive_unpacks(tmp_path, pack):
    (tmp_path / "t").write_bytes(pack(b"1" * 30_000_000))
    with allocates_under(20e6), pytest.raises(InputError, match=r"limits\.bytes"):
        read(tmp_path / "t", limits=Limits(bytes=1_000_000))


@pytest.mark.parametrize("index", [900_000, 2_000_000_000, 10**30])
def test_one_huge_index_is_refused_before_any_work(tmp_path, index):
    import sklearn.datasets  # noqa: F401

    (tmp_path / "t").write_text("1 1:2\n-1 2:1\n" * 5 + f"1 {index}:1\n")
    with allocates_under(5e6), pytest.raises(InputError, match=r"data\.features|limits\.columns"):
        read(tmp_path / "t")


@contextlib.contextmanager
def allocates_under(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()
