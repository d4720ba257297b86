"""Writes what the scripts have printed into the marked blocks of the manual.

A block lies between the lines `<!-- NAME -->` and `<!-- /NAME -->`. In `docs/performance.md`,
NAME is a script's file, `machine` or `losses`. In the README it is `jobs`.
"""

import re
from dataclasses import dataclass

# The README's rows: the job, and the script and the problem that measure it.
JOBS = [
    ("find the terms of a model", "recovery", "`select`, NARX, 5000 × 2924"),
    (
        "the same, from raw signals",
        "dictionaries",
        "`select`, NARX, 5000 rows, 24 signals, degree 3",
    ),
    ("a panel with clustered errors", "panels", "a million rows, 3% move each year"),
    ("a regression with standard errors", "real_tables", "100000 × 100, κ = 100, with errors"),
    ("a fit for each group", "groups_and_windows", "a million rows in 10000 groups"),
    ("rolling betas", "groups_and_windows", "a million rows, windows of 60"),
    ("a ridge path, cross-validated", "real_tables", "`ridge_path`, 100000 × 100, 50 penalties"),
    ("replace `numpy.linalg.lstsq`", "dense", "`lstsq`, 100000 × 100"),
    ("sparse least squares", "sparse_systems", "a million rows, factors of 2000 and 1500 levels"),
]


@dataclass
class Result:
    """What one script has printed, on which day, and why it failed if it did."""

    output: str
    date: str
    seconds: float
    failure: str | None = None

    def tables(self):
        """Each is a header and its rows. Whatever else was printed is left out."""
        lines = [line for line in self.output.splitlines() if re.fullmatch(r"\|.*\|", line)]
        tables = []
        for line, following in zip(lines, [*lines[1:], ""], strict=False):
            cells = [cell.strip() for cell in line[1:-1].split("|")]
            if following.startswith("|---"):
                tables.append((cells, []))
            elif tables and not line.startswith("|---"):
                tables[-1][1].append(cells)
        return [(header, rows) for header, rows in tables if rows]

    def races(self):
        """The problem, our time, the peers' times and the ratio, of each row that has a ratio."""
        for header, rows in self.tables():
            if header[1:4] == ["ours", "peers", "ratio"]:
                yield from (row[:4] for row in rows if row[3] != "failed")


def scripts(page):
    """The heading above each script's block, by the script's name and in the page's order."""
    found, heading = {}, ""
    for title, name in re.findall(r"^(?:## (.*)|<!-- (\w+)\.py -->)$", page, re.MULTILINE):
        heading = title or heading
        if name:
            found[name] = heading
    return found


def _table(header, rows):
    first, *others = (f"| {' | '.join(row)} |" for row in [header, *rows])
    return "\n".join([first, "|" + "---|" * len(header), *others])


def _filled(text, name, paragraphs):
    before, opening, rest = text.partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise ValueError(f"the lines <!-- {name} --> and <!-- /{name} --> are missing")
    return "\n".join([before + opening, *(f"{own}\n" for own in paragraphs), closing + after])


def _dates(results):
    return " and ".join(sorted({result.date for result in results.values()}))


def _fastest(peers):
    """They are listed fastest first, and each ends with its time and perhaps a remark."""
    return re.match(r".*?\d (?:s|ms|µs)\b(?: \(.*?\))?", peers)[0]


def performance(page, machine, results):
    """The page, with every block written anew."""
    losses, lacking = [], []
    for name, heading in scripts(page).items():
        result = results.get(name, Result("", "", 0, "has not been run"))
        paragraphs = [_table(*table) for table in result.tables()]
        if result.failure:
            paragraphs.append(f"**Not complete:** `{name}.py` {result.failure}.")
            lacking.append(f"`{name}.py`")
        page = _filled(page, f"{name}.py", paragraphs)
        anchor = re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-"))
        for problem, ours, peers, ratio in result.races():
            if float(ratio.strip("*×")) < 1:
                losses.append([f"[{heading}](#{anchor})", problem, ours, _fastest(peers), ratio])
    header = ["section", "problem", "ours", "fastest peer", "ratio"]
    paragraphs = [_table(header, losses) if losses else "No measured row is below 1×."]
    if lacking:
        paragraphs.append(f"**Not complete:** rows of {', '.join(lacking)} are missing.")
    page = _filled(page, "losses", paragraphs)
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    where = f"Measured on {_dates(results)}, on {machine['processor']}. BLAS: {machine['blas']}."
    return _filled(page, "machine", [where, f"Versions: {versions}."])


def jobs(results):
    """The README's rows. A job without a measurement has None."""
    rows = {(name, row[0]): row for name, result in results.items() for row in result.races()}
    return {job: rows.get((name, problem)) for job, name, problem in JOBS}


def readme(text, machine, results):
    """The README, with its table written anew."""
    rows = [
        [job, row[0], row[1], _fastest(row[2]), row[3]] for job, row in jobs(results).items() if row
    ]
    where = f"Measured on {_dates(results)}, on {machine['processor']}."
    header = ["job", "problem", "ours", "fastest peer", "times as fast"]
    return _filled(text, "jobs", [_table(header, rows), where])
