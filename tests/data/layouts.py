"""One data set of chlorophyll, written in layouts that are drawn at random."""

import csv
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import savemat

#: In mg/m3.
UNITS = {"mg/m3": 1, "ug/L": 1, "mg/L": 1000, "ng/L": 0.001, "mg Chl m-3": 1, "microgram per liter": 1}
#: A good code and a bad one.
CODES = [(1, 4), (2, 3), (1, 9), ("good", "bad"), ("<0>", "<-3> [GQR]"), ("", "suspect"), (0, 1), ("A", "X")]
WHOLE_DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%b %d, %Y", "%Y/%m/%d", "%Y%m%d", "%d%b%Y"]
PART_NAMES = {
    "year": ["year", "YYYY", "Yr", "Jahr", "sample_year"],
    "month": ["month", "MM", "Mo", "Monat"],
    "day": ["day", "DD", "Dy", "Tag"],
    "hour": ["hour", "hh", "Hr"],
    "minute": ["minute", "mm", "Min"],
    "clock": ["time", "Time (UTC)", "Uhrzeit"],
    "time": ["date", "Date", "Datum", "date_sampled", "CollectedOn"],
}


@dataclass
class Written:
    source: object = None
    #: The dates and values of the first site and taxon, without the flagged ones.
    truth: pd.DataFrame = None
    #: The options that settle all that is open, and the columns that a refusal may name.
    map: dict = field(default_factory=dict)
    where: dict = field(default_factory=dict)
    date_order: str = None
    open_columns: list = field(default_factory=list)


class Writer:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.written = Written()
        self.chooses_unseen = self.random.choice([0, 0.3, 0.9])

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def name(self, usual):
        """One of the usual names, or a word that no reader has seen."""
        if self.random.random() >= self.chooses_unseen:
            return self.pick(usual)
        word = "".join(self.pick("bkpvwxz") + self.pick("aeiou") for _ in range(5))
        self.written.open_columns.append(word)
        return word

    def data(self, has_clock):
        count = self.random.integers(6, 15)
        days = pd.Timestamp("2018-11-13") + pd.to_timedelta(np.cumsum(self.random.integers(5, 40, count)), "D")
        days = days.insert(0, pd.Timestamp("2018-11-13"))  # which settles the order of day and month
        if has_clock:
            days += pd.to_timedelta(self.random.integers(60, 1440, count + 1), "min")
        sites, taxa = (
            labels[: self.pick([1, 1, 2, 3])] for labels in (["Inner", "Outer", "Reef"], [11, 12, 17])
        )
        table = pd.MultiIndex.from_product([days, sites, taxa], names=["when", "site", "taxon"]).to_frame(
            index=False
        )
        table["value"] = self.random.uniform(0.2, 3, len(table)).round(2)
        table["bad"] = (table["when"].isin(days[[2, 4]]) & (self.random.random() < 0.5)).to_numpy()
        table.loc[table["bad"], "value"] += 40
        self.written.truth = table.query("site == 'Inner' and taxon == 11 and not bad")[["when", "value"]]
        return table

    def part(self, part):
        name = self.name(PART_NAMES[part])
        if name in self.written.open_columns:
            self.written.map[part] = name
        return name

    def times(self, when, has_clock, typed):
        way = self.pick(["whole", "whole", "mixed", "parts", "parts", "ordinal", "serial", "datenum", "typed"])
        days = (when - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
        if way == "typed" and typed:
            return {self.part("time"): when}
        if way in ("serial", "datenum"):
            return (
                {"date": days + 25569} if way == "serial" else {self.pick(["time", "datenum"]): days + 719529}
            )
        if way == "parts":
            months = self.pick([when.dt.month, when.dt.month, when.dt.strftime("%b"), when.dt.strftime("%B")])
            parts = [("year", when.dt.year), ("month", months), ("day", when.dt.day)]
            columns = {self.part(part): values for part, values in parts[:: self.pick([1, -1])]}
        elif way == "ordinal":
            columns = {self.part("year"): when.dt.year, self.pick(["doy", "Yearday"]): when.dt.day_of_year}
        else:
            spellings = [self.pick(WHOLE_DATES) for _ in range(3 if way == "mixed" else 1)]
            joined = has_clock and "%Y%m%d" not in spellings and self.random.random() < 0.5
            cells = {t: t.strftime(self.pick(spellings) + " %H:%M" * joined) for t in when.unique()}
            columns = {self.part("time"): when.map(cells)}
            if way == "mixed":
                orders = {"%d.%m.%Y": "dmy", "%m/%d/%Y": "mdy"}
                used = {orders[spelling] for spelling in spellings if spelling in orders}
                self.written.date_order = used.pop() if len(used) == 1 else "both" if used else None
                self.written.open_columns += list(columns)
            has_clock = has_clock and not joined
        return columns | (self.clock(when) if has_clock else {})

    def clock(self, when):
        if self.random.random() < 0.4:
            return {self.part("hour"): when.dt.hour, self.part("minute"): when.dt.minute}
        spelling = self.pick(["%H:%M", "%H:%M:%S", "%I:%M %p", "%H%M"])
        return {self.part("clock"): when.dt.strftime(spelling)}

    def categories(self, table):
        columns = {}
        for kind, usual in (("site", ["site", "Station name", "location"]), ("taxon", ["taxon", "species"])):
            if table[kind].nunique() > 1:
                name = self.name(usual)
                columns[name] = table[kind]
                self.written.where[name] = str(table[kind][0])
                self.written.open_columns.append(name)
        return columns

    def flags(self, table, of):
        if not table["bad"].any():
            return {}
        good, bad = self.pick(CODES)
        name = self.name([f"{of}_flag", f"flag_{of}", f"F_{of}", f"{of} QC", "flag", "quality"])
        if name in self.written.open_columns or bad in (1, "X"):
            self.written.where[name] = str(good)
            self.written.open_columns.append(name)
        return {name: table["bad"].map({False: good, True: bad})}

    def frame(self, typed):
        """The table, and the units that its header is to give for each column."""
        has_clock = self.random.random() < 0.5
        table = self.data(has_clock)
        columns = self.times(table["when"], has_clock, typed) | self.categories(table)
        is_long = self.random.random() < 0.3
        name = "value" if is_long else self.pick(["chl", "Chla", "chlorophyll"])
        in_rows = is_long or self.random.random() < 0.3
        units = pd.Series(
            [self.pick(list(UNITS)) for _ in table.index] if in_rows else self.pick(list(UNITS)), table.index
        )
        columns |= {"variable": "chl"} if is_long else {}
        columns[name] = (table["value"] / units.map(UNITS)).map(lambda x: float(f"{x:.10g}"))
        columns |= self.flags(table, name)
        columns |= {self.name(["units", f"{name}_unit"]): units} if in_rows else {}
        if self.random.random() < 0.5:  # ordinary columns, which must do no harm
            columns["temperature"] = self.random.normal(9, 2, len(table)).round(1)
            columns["bottle"] = np.arange(len(table)) % 4 + 1
            columns["remark"] = np.where(np.arange(len(table)) % 5 == 3, "rough sea", "")
            for general in {"flag", "quality"} & columns.keys() if not is_long else ():
                self.written.where[general] = str(columns[general][0])
                self.written.open_columns.append(general)
        frame = pd.DataFrame(columns)
        if is_long:
            frame = pd.concat([frame, frame.assign(variable="phaeo", value=frame["value"] * 3)]).sort_index()
        return frame.reset_index(drop=True), {} if in_rows else {name: units[0]}

    def bracketed(self, typed):
        frame, units = self.frame(typed)
        return frame.rename(columns={name: f"{name} ({text})" for name, text in units.items()})

    def as_dataframe(self):
        frame = self.bracketed(typed=True)
        return frame.set_index(frame.columns[0]) if self.random.random() < 0.5 else frame

    def as_pandas_writes(self):
        separator, decimal = self.pick([(",", "."), (";", ","), ("\t", ".")])
        self.bracketed(typed=True).to_csv(
            "table.csv", sep=separator, decimal=decimal, index=self.pick([True, False])
        )
        return Path("table.csv")

    def as_r_writes(self):
        """write.csv gives the names of the rows an empty header, and write.table gives them none."""
        frame = self.bracketed(typed=False)
        frame.index = (frame.index + 1).astype(str)
        separator, label = self.pick([(",", ""), (" ", False), ("\t", False)])
        frame.to_csv("table.txt", sep=separator, index_label=label, quoting=csv.QUOTE_NONNUMERIC)
        return Path("table.txt")

    def as_excel_writes(self):
        self.bracketed(typed=True).to_excel(
            "book.xlsx", index=False, startrow=self.pick([0, 2]), startcol=self.pick([0, 1])
        )
        return Path("book.xlsx")

    def as_matlab_writes(self):
        frame = self.bracketed(typed=False)
        cells = np.vstack([frame.columns.to_numpy(object), frame.to_numpy(object)])
        savemat("cells.mat", {"raw": cells})
        return Path("cells.mat")

    def with_rows_of_header(self):
        """In sections, each under a title, with the header repeated or not."""
        frame, units = self.frame(typed=False)
        header = [list(frame)]
        if self.random.random() < 0.3:
            header.append(["14n" if frame[name].dtype.kind == "f" else "10s" for name in frame])
        header += [[units.get(name, "") for name in frame]] if units else []
        site = next((name for name, label in self.written.where.items() if label == "Inner"), None)
        if site and self.random.random() < 0.5:
            header = [[cell for cell, name in zip(row, frame, strict=True) if name != site] for row in header]
            sections = [(f"Station {label}", rows.drop(columns=site)) for label, rows in frame.groupby(site)]
            del self.written.where[site]
            self.written.where["section"] = "Station Inner"
            self.written.open_columns.append("section")
        else:
            middle = (frame[frame.columns[:3]] != frame[frame.columns[:3]].shift()).iloc[:, 0].cumsum() > 1
            sections = [("First cruise", frame[~middle]), ("Later cruises", frame[middle])]
        repeats = self.pick([True, False])
        with open("table.csv", "w", newline="") as file:
            rows = csv.writer(file)
            for number, (title, section) in enumerate(sections):
                rows.writerows([[], [title], *(header if repeats or not number else [])])
                rows.writerows(section.to_numpy(object))
        return Path("table.csv")

    def as_dimensions(self):
        table = self.data(has_clock=True)
        names = {"when": self.name(["time"]), "site": self.name(["station"]), "taxon": self.name(["taxon"])}
        cube = table.set_index(list(names)).to_xarray()
        units, flags = self.pick(list(UNITS)), self.name(["chl_qc"])
        meanings = {"flag_values": [7, 0], "flag_meanings": "good_data instrument_failure"}
        variables = {
            "chl": (cube["value"] / UNITS[units]).assign_attrs(units=units, ancillary_variables=flags),
            flags: xr.where(cube["bad"], 0, 7).assign_attrs(meanings),
        }
        dataset = xr.Dataset(variables).transpose(*self.random.permutation(list(names))).rename(names)
        self.written.open_columns = [names[kind] for kind in ("site", "taxon") if table[kind].nunique() > 1]
        self.written.where = {names["site"]: "Inner", names["taxon"]: "11"}
        dataset.to_netcdf("cube.nc")
        return Path("cube.nc")


def write(seed, way):
    writer = Writer(seed)
    writer.written.source = getattr(writer, way)()
    return writer.written
