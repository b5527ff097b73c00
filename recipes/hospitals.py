"""Made-up patients, for the tutorial and the study.

python hospitals.py            writes patients.xlsx, with 9,000 rows
python hospitals.py example    writes patients_example.csv, with a few other rows, from which a schema can be made
python hospitals.py SITE       writes patients_SITE.csv, for one hospital of the study
"""

import csv
import sys

import numpy as np
from openpyxl import Workbook

HEADER = "age", "pressure", "smoker", "readmitted"


def patients(count: int, seed: int) -> list[tuple[object, ...]]:
    generator = np.random.default_rng(seed)
    age = generator.normal(60, 12, count).round()
    pressure = generator.normal(135, 18, count).round()
    smoker = generator.choice(["never", "former", "current"], count, p=[0.5, 0.3, 0.2])
    risk = 0.07 * (age - 60) + 0.03 * (pressure - 135) + 1.2 * (smoker == "current") - 0.8
    readmitted = np.where(generator.logistic(size=count) < risk, "yes", "no")
    measured = [value if generator.random() > 0.03 else None for value in pressure.tolist()]
    return list(zip(age.tolist(), measured, smoker.tolist(), readmitted.tolist(), strict=True))


def write_spreadsheet() -> str:
    book = Workbook(write_only=True)
    sheet = book.create_sheet("patients")
    for row in [HEADER, *patients(9000, 10)]:
        sheet.append(row)
    book.save("patients.xlsx")
    return "patients.xlsx"


def write_table(site: str) -> str:
    if site == "example":
        rows = patients(count=100, seed=100)
    else:
        rows = patients(count=2000 + 1000 * int(site), seed=int(site))
    with open(f"patients_{site}.csv", "w", newline="") as file:
        csv.writer(file).writerows([HEADER, *rows])
    return file.name


if len(sys.argv) > 1:
    print("Wrote", write_table(sys.argv[1]))
else:
    print("Wrote", write_spreadsheet())
