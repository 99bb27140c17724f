"""Writes workbooks as a spreadsheet program would, with a library that is not ours."""

import datetime
import sys
import zipfile
from pathlib import Path

from openpyxl import Workbook

folder = Path(sys.argv[1])

book = Workbook()
book.active.title = "Notes"
book.active.append(["Exported for the login service"])
sheet = book.create_sheet("People")
sheet.append(["Staff list"])
sheet.append([])
sheet.append([None, "User ID", "Department", "Mobile", "E-mail", "Full name"])
sheet.append([None, 123, "R&D", 447400123456, "ada@example.com", "Zoë & <Co>"])
sheet["B4"].number_format = "00000"
sheet.append([None, "René", None, 7400123457, "rene@example.com", 'O"Neil, Jr'])
book.save(folder / "people.xlsx")

sheet.append([None, datetime.date(2026, 3, 1), None, "+447400123458"])
sheet.append([None, 12345678901234567890, None, "+447400123458"])
sheet.append([None, "formula", None, "=D4"])
sheet.append([None, "rounded", None, 4.474e11])
book.save(folder / "damaged.xlsx")

book.copy_worksheet(sheet)
book.save(folder / "two-sheets.xlsx")

with zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bomb:
    with bomb.open("xl/worksheets/sheet1.xml", "w") as part:
        for _ in range(800):
            part.write(b" " * 2**20)
