import numpy as np
import openpyxl
import pandas as pd
import pytest

import compound
import flows
from flows.config import load

HEAD = "name,labels.Line,frequency.family,frequency.mean,severity.family,severity.mu,severity.sigma,severity.mean"
CELLS = f"{HEAD}\n007,NA,poisson,100,lognormal,10,2.5,\n1.10,NO,Poisson,0.5,exponential,NA,,1e6\n"
EXPECTED = compound.Portfolio(
    [
        compound.Cell(compound.Poisson(100), compound.Lognormal(10, 2.5), "007", labels={"Line": "NA"}),
        compound.Cell(compound.Poisson(0.5), compound.Exponential(1e6), "1.10", labels={"Line": "NO"}),
    ]
)


@pytest.fixture
def from_table(tmp_path):
    def read(text, cells="cells.csv", encoding="utf-8"):
        (tmp_path / "cells.csv").write_text(text, encoding)
        (tmp_path / "model.yaml").write_text(f"levels: [0.99]\ncells: {cells}\n")
        return load(tmp_path / "model.yaml").portfolio

    return read


def test_cells_from_csv(from_table):
    assert from_table(CELLS).to_dict() == EXPECTED.to_dict()


def test_cells_as_a_european_spreadsheet_saves_them(from_table, capsys):
    text = "Modèle 2024\n\n" + CELLS.replace(",", ";").replace(".5", ",5").replace("1e6", "1.000.000")
    assert from_table(text, encoding="cp1252").to_dict() == EXPECTED.to_dict()
    assert "row 1 lies above the header" in capsys.readouterr().err


def test_accents_and_punctuation_in_a_header_never_count(from_table):
    head = "Nâme,labels.Line,FrequencyFamily,Fréquency (mean),SEVERITYFAMILY,Sévérity-mu,se.verity sigma,severitymean"
    assert from_table(CELLS.replace(HEAD, head)).to_dict() == EXPECTED.to_dict()


def test_cells_from_parquet(from_table, tmp_path):
    columns = {"frequency": [{"family": "fixed", "n": 2}], "severity.family": "discrete", "severity.values": [[1, 50]]}
    pd.DataFrame(columns).to_parquet(tmp_path / "cells.parquet")
    (cell,) = from_table("", "cells.parquet").cells
    assert (cell.frequency, cell.severity.values) == (compound.Fixed(2), (1, 50))


def test_cells_from_a_workbook(from_table, tmp_path):
    book = openpyxl.Workbook()
    for title, sigma in [("2023", 1.0), ("2024", 2.5)]:
        sheet = book.create_sheet(title)
        sheet.append(HEAD.split(","))
        sheet.append(["007", "NA", "poisson", 100, "lognormal", 10, sigma])
        sheet.append(["1.10", "NO", "poisson", 0.5, "exponential", None, None, 1e6])
    book.save(tmp_path / "cells.xlsx")
    with pytest.raises(compound.ModelError, match=r"cells: \{file: cells.xlsx, sheet: 2023\}"):
        from_table("", "cells.xlsx")
    assert from_table("", "{file: cells.xlsx, sheet: 2024}").to_dict() == EXPECTED.to_dict()


def test_an_ambiguous_decimal_mark_is_settled_by_a_key(from_table):
    text = "frequency.family;frequency.mean;severity.family;severity.mean\npoisson;1,250;exponential;3\n"
    with pytest.raises(compound.ModelError, match=r"row 2.*ambiguous.*cells: \{file: cells.csv, decimal: comma\}"):
        from_table(text)
    for mark, mean in [("comma", 1.25), ("point", 1250)]:
        assert from_table(text, f"{{file: cells.csv, decimal: {mark}}}").cells[0].frequency.mean == mean


def test_lists_are_numbered_columns_or_written_in_one_field(from_table):
    head = "frequency,severity.family,severity.values,per_loss.net_of.0.attachment,per_loss.net_of[1].attachment"
    (cell,) = from_table(
        f'{head},per_loss.net_of.0.limit\n"{{family: fixed, n: 2}}",discrete,"[1, 5e1]",2,10,3\n'
    ).cells
    assert (cell.frequency, cell.severity.values) == (compound.Fixed(2), (1, 50))
    assert [(layer.attachment, layer.limit) for layer in cell.per_loss.net_of] == [(2, 3), (10, None)]


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("2.5", "-2.5", "cells.csv, row 2: cell '007', severity.sigma: must be above 0"),
        ("1e6", "lots", "cells.csv, row 3, column 'severity.mean': 'lots' is not a number"),
        ("2.5,\n", "2.5,NaN\n", "row 2, column 'severity.mean': must be a finite number"),
        ("1.10", "#DIV/0!", "row 3, column 'name': '#DIV/0!' is a spreadsheet's error"),
        ("1.10", "007", "cells.csv, row 3: cell '007', name: is already"),
        ("severity.sigma", "severity.sigmaa", "row 2: cell '007', severity.sigmaa: unknown key"),
        ("labels.Line", "Line", "write it 'labels.Line'"),
        ("severity.mu", "Severity.Sigma", "give the same key"),
        ("frequency.family", "frequency", "head it 'frequency.family'"),
        ("severity.mu", "annual.net_of.1.limit", "row 2: annual.net_of.0 is missing"),
    ],
)
def test_errors_name_the_tables_row(from_table, right, wrong, words):
    with pytest.raises(compound.ModelError) as raised:
        from_table(CELLS.replace(right, wrong))
    assert words in str(raised.value)


def test_a_missing_table_is_placed_in_the_config(from_table):
    with pytest.raises(compound.ModelError, match=r"model.yaml, line 2: .*there is no file .*other.csv"):
        from_table(CELLS, "other.csv")


def test_draws_from_a_file_and_from_a_store(write_config, tmp_path):
    (tmp_path / "posterior.csv").write_text("fraud.severity.mu;fire.frequency.mean\n0,1;3\n-0,2;4\n0,3;5\n")
    config = write_config(sweep={"draws": {"file": "posterior.csv", "count": 2}})
    np.testing.assert_array_equal(load(config).points.draws.between(0, 2), [[0.1, 3], [-0.2, 4]])
    flows.run(config, tmp_path / "first.zarr", direct=True)
    first = load(config).config_hash
    assert load(write_config(sweep={"draws": {"file": "first.zarr"}})).config_hash == first


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fraud.severity.mue\n0.1\n", "posterior.csv, column 'fraud.severity.mue': unknown parameter"),
        ("fraud.severity.mu\n0.1\nx\n", "posterior.csv, row 3, column 'fraud.severity.mu'"),
        ("fraud.severity.mu\n0.1\n\ninf\n", "posterior.csv, row 4, column 'fraud.severity.mu': must be a finite"),
    ],
)
def test_errors_in_draws(write_config, tmp_path, text, words):
    (tmp_path / "posterior.csv").write_text(text)
    with pytest.raises(compound.ModelError) as raised:
        load(write_config(sweep={"draws": {"file": "posterior.csv"}}))
    assert words in str(raised.value)


def test_a_changed_table_is_never_mixed_into_an_old_store(command, from_table):
    from_table(CELLS)
    assert command("run", "model.yaml", "--direct", "--store", "s.zarr").status == 0
    from_table(CELLS.replace("2.5", "2.4"))
    status, _, err = command("run", "model.yaml", "--store", "s.zarr")
    assert status == 2 and "other inputs" in err and "--overwrite" in err


def test_headers_in_another_case_or_with_spaces(tmp_path):
    cells = [
        "name,labels.business_line,frequency.family,frequency.mean,severity.family,severity.mean,per_loss.net_of.0.limit",
        "Name,LABELS.BUSINESS LINE,Frequency Family,frequency_mean,SEVERITY.FAMILY,"
        "Severity . Mean,Per loss net of [0] limit",
    ]
    draws = ["Fraud.severity.mean,*.frequency.mean", "FRAUD SEVERITY MEAN,*.Frequency.Mean"]
    (tmp_path / "model.yaml").write_text("cells: cells.csv\nsweep: {draws: {file: draws.csv}}")
    jobs = []
    for cell_headers, draw_headers in zip(cells, draws, strict=True):
        (tmp_path / "cells.csv").write_text(f"{cell_headers}\nFraud,retail,poisson,3,exponential,10,5\n")
        (tmp_path / "draws.csv").write_text(f"{draw_headers}\n9,2\n11,4\n")
        jobs.append(load(tmp_path / "model.yaml"))
    assert jobs[0].portfolio == jobs[1].portfolio
    assert jobs[0].sweep.draws.paths == jobs[1].sweep.draws.paths == ["Fraud.severity.mean", "*.frequency.mean"]
