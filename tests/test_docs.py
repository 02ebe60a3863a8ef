import inspect
import json
import re
import shutil

import docstring_parser
import pytest
import yaml

import upl_dist
from docs import make_reference
from tests.features import shop
from tests.support import ROOT, quick, shell, table
from upl_dist import cli
from upl_dist._config.loading import list_fields

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def run_block(log, tmp_path):
    """Runs the one shell block of a page that has some words, beside the jobs and a log."""
    (tmp_path / "shop").mkdir()
    for name in ("clicks.csv", "shop/orders.csv"):
        shutil.copy(log, tmp_path / name)
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")

    def run(page, words, *options, code=0):
        [lines] = [block for block in blocks(page, "sh") if words in block]
        done = shell("bash", *options, "-c", lines, cwd=tmp_path, timeout=600)
        assert done.code == code, done.err
        return done

    return run


@pytest.mark.slow
def test_the_readmes_cluster_lines_give_a_model(run_block, tmp_path):
    run_block("README.md", "jobs/prepare.py", "-e")
    assert len(upl_dist.load(tmp_path / "runs/big").recommend("u1")) == 10
    assert len(table(tmp_path, "candidates")["user"].unique()) == len(
        table(tmp_path, "runs/big/users")
    )


@pytest.mark.slow
def test_the_daily_recipe_starts_from_the_pointer_and_moves_it(upl, run_block, trained, tmp_path):
    for day in ("2001-01-01", "2001-01-02"):
        shutil.copytree(trained.uri, tmp_path / "runs" / day)
    assert upl("promote", tmp_path / "runs/2001-01-01", "--to", tmp_path / "current").code == 0
    (tmp_path / "daily.yaml").write_text(yaml.safe_dump(quick().model_dump(exclude_unset=True)))
    done = run_block("docs/operations.md", "train.warm_start")
    status = json.loads(upl("status", tmp_path / "current", "--json").out)
    assert status["complete"] and status["stages"]["train"]["workers"] == 2
    assert status["evaluation"]["model"]["recall@20"] > 0
    carried = re.findall(r"(\w+): \d+ of \d+ items start from .*/2001-01-01", done.out + done.err)
    assert carried == ["relevance", "train"]
    assert len(table(tmp_path, "candidates")) == 20 * status["stages"]["prepare"]["users"]
    (tmp_path / "daily.yaml").write_text("no_such: setting")
    run_block("docs/operations.md", "train.warm_start", code=2)


@pytest.mark.slow
def test_the_tutorial_takes_a_shop_to_a_served_and_promoted_model(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    done = shell("bash", "-ec", "".join(blocks("docs/tutorial.md", "sh")), cwd=tmp_path)
    assert done.code == 0, done.err
    assert re.search(r"first beats \S*best_sellers.csv", done.out)
    assert done.out.count("The model beats recommending the most popular items") == 3
    assert "items start from" in done.err and "first is the current run again" in done.out
    after_rollback, before = (
        set(zip(lists["user"].to_pylist(), lists["item"].to_pylist(), strict=True))
        for lists in (table(tmp_path, "shop/candidates"), table(tmp_path, "shop/lists.parquet"))
    )
    assert before and after_rollback == before
    monkeypatch.chdir(tmp_path)
    [block], names = blocks("docs/tutorial.md", "python"), {}
    exec(block, names)
    assert "debias 0.5" in repr(names["model"]) and names["lists"]["Description"].all()


@pytest.mark.slow
def test_the_python_examples_of_the_serving_page_run(upl, trained, tmp_path, monkeypatch):
    shutil.copytree(trained.uri, tmp_path / "runs/demo")
    monkeypatch.chdir(tmp_path)
    assert upl("export", "runs/demo", "--out", "export", "--saved-model", "--faiss").code == 0
    names = {}
    for block in blocks("docs/serving.md", "python"):
        exec(block, names)
    assert len(names["lists"]) == 5 * 200 and not {"3", "7"} & set(names["lists"]["item"])
    assert names["ids"][names["rows"][0, 0]] == names["found"]["item"][0, 0].numpy().decode()


@pytest.mark.slow
def test_the_python_example_of_the_features_page_finds_the_users_shelf(
    spark, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    [block], names = blocks("docs/features.md", "python"), {}
    exec(block, names)
    assert list(names["new"]["shelf"]) == ["music"] * 5 and names["new"]["item"].min() >= "60"


@pytest.mark.slow
def test_the_commands_of_the_features_page_run(run_block, tmp_path):
    shop.clicks().to_csv(tmp_path / "clicks.csv", index=False)
    shop.catalogue().to_csv(tmp_path / "items.csv", index=False)
    shop.catalogue(range(300, 310)).to_csv(tmp_path / "today.csv", index=False)
    done = run_block("docs/features.md", "add-items", "-e")
    assert "user,item,title,rank" in done.out and "i300,A fine thing number 300," in done.out


@pytest.mark.parametrize("page", make_reference.PAGES)
def test_the_reference_is_current(page):
    assert (ROOT / "docs" / page).read_text() == make_reference.PAGES[page](), "make reference"


def test_every_argument_and_option_is_explained():
    methods = [method for name, method in vars(upl_dist.Model).items() if name[0] != "_"]
    functions = filter(inspect.isfunction, (getattr(upl_dist, n) for n in upl_dist.__all__))
    for function in (*functions, *methods):
        explained = [p.arg_name for p in docstring_parser.parse(function.__doc__).params]
        assert explained == [p for p in inspect.signature(function).parameters if p != "self"]
    options = [p for command in cli._upl.commands.values() for p in command.params]
    assert [p.name for p in options if p.param_type_name == "option" and not p.help] == []


def test_the_settings_page_matches_the_schema():
    page = (ROOT / "docs/settings.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)` \| .*? \| (.*) \|$", page, re.MULTILINE))
    assert listed == {key: field.description for key, field in list_fields().items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_headings_lead_to_one(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text()):
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.+)", target.read_text().lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_settings_in_the_docs_exist(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    sections = "input|split|propensity|features|relevance|pairs|train|evaluation|promotion"
    keys = re.findall(rf"[` ]((?:{sections})\.\w+)[`=:]", text)
    assert {
        key for key in keys if not key.endswith((".py", ".txt", ".json", ".ascii"))
    } <= list_fields().keys()
