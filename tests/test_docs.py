import re
import shutil

import pytest

import upl_dist
from tests.support import ROOT, shell, table
from upl_dist._config.loading import fields

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.slow
def test_the_readmes_cluster_lines_give_a_model(log, tmp_path):
    [lines] = [block for block in blocks("README.md", "sh") if "spark-submit" in block]
    shutil.copy(log, tmp_path / "clicks.csv")
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    done = shell("bash", "-e", "-c", lines, cwd=tmp_path, timeout=600)
    assert done.code == 0, done.err
    assert len(upl_dist.load(tmp_path / "runs/big").recommend("u1")) == 10
    assert len(table(tmp_path, "candidates")["user"].unique()) == len(
        table(tmp_path, "runs/big/users")
    )


def test_the_python_examples_of_the_serving_page_run(upl, trained, tmp_path, monkeypatch):
    shutil.copytree(trained.uri, tmp_path / "runs/demo")
    monkeypatch.chdir(tmp_path)
    assert upl("export", "runs/demo", "--out", "export", "--saved-model", "--faiss").code == 0
    names = {}
    for block in blocks("docs/serving.md", "python"):
        exec(block, names)
    assert len(names["lists"]) == 5 * 200 and not {"3", "7"} & set(names["lists"]["item"])
    assert names["ids"][names["rows"][0, 0]] == names["found"]["item"][0, 0].numpy().decode()


def test_the_settings_page_matches_the_schema():
    page = (ROOT / "docs/settings.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)` \| .*? \| (.*) \|$", page, re.MULTILINE))
    assert listed == {key: field.description for key, field in fields().items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_settings_in_the_docs_exist(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    keys = re.findall(
        r"[` ]((?:input|split|propensity|relevance|pairs|train|evaluation)\.\w+)[`=:]", text
    )
    assert {
        key for key in keys if not key.endswith((".py", ".txt", ".json", ".ascii"))
    } <= fields().keys()
