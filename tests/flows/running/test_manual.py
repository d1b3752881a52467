"""The examples on the manual's pages about configs, commands and deploying."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from cluster.job.config import Job
from compound.models.families import FAMILIES
from compound.models.spec import kind_of
from flows.config.sources import TableFile

ROOT = Path(__file__).parents[3]


def examples(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)


def test_the_configs_run(command):
    for language, text in examples("config.md"):
        if language == "csv":
            Path("cells.csv").write_text(text)
        elif language == "yaml":
            Path("example.yaml").write_text(text)
            status, _, err = command("run", "example.yaml", "--direct")
            assert status == 0, err
    (_, first), *_, (_, error) = examples("config.md")
    Path("bank.yaml").write_text(first.replace("sigma: 2", "sigma: -2"))
    assert command("check", "bank.yaml").err == error


def test_the_reference_has_every_key_and_family():
    page = (ROOT / "docs" / "config.md").read_text("utf-8")
    names = [*Job.model_fields, *TableFile.model_fields]
    names += [name for family in FAMILIES for name in (kind_of(family), *family.model_fields)]
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("page", ["commands.md", "deploying.md"])
def test_the_commands_and_scripts_run(command, page, tmp_path, configured, client, bucket, monkeypatch):
    shutil.copytree(ROOT / "configs", "configs")
    # A schedule would never return, so it goes only as far as checking its times. Another test sees one fire.
    from flows.running import schedule

    monkeypatch.setattr(schedule, "serve", lambda name, cron, zone, parameters: schedule.first_time(cron, zone))
    for language, text in examples(page):
        text = text.replace("tcp://scheduler:8786", client.scheduler.address).replace("/shared", str(tmp_path))
        if "prefect.automations" in text:  # another test runs it, against a listener of its own
            continue
        if language == "python":
            exec(compile(text, page, "exec"), {"__name__": "example"})
            continue
        for line in text.splitlines():
            program, *arguments = shlex.split(line)
            status, _, err = command(*arguments)
            assert (program, status) == ("compound", 0), err
