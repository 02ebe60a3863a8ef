import pytest

from tests.support import ROOT, write
from upl_dist import Config, UplError
from upl_dist._config import override, read_changes

YAML = "method: bpr\ninput:\n  user: café\ntrain:\n  l2: 1e-3\n  dim: 8\n"


def load(file=None, *overrides):
    return override(Config(), read_changes(file, overrides))


def test_overrides_win_over_the_file(tmp_path):
    config = load(write(tmp_path, YAML), "train.dim=4", "input.item=2", "evaluation.k=9,3")
    assert (config.method, config.train.l2, config.train.dim) == ("bpr", 0.001, 4)
    assert (config.input.item, config.evaluation.k) == (2, [3, 9])


@pytest.mark.parametrize(
    "saved",
    [
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.encode("utf-16-le"),
        YAML.encode("cp1252"),
        YAML.replace("\n", "\r\n"),
        YAML.replace("\n", "\r"),
        YAML.replace("  ", "\xa0\xa0"),
        YAML.replace("1e-3", "0,001"),
        "---\n" + YAML + "pairs:\n  # negatives: 3\n\x1a",
    ],
)
def test_a_file_saved_another_way_means_the_same(tmp_path, saved):
    assert load(write(tmp_path, saved, "saved.yaml")) == load(write(tmp_path, YAML))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("train:\n\tdim: 8\n", "line 2.*not tabs"),
        ("seed: 1\nseed: 2\n", "line 2: seed is set twice"),
        ("method:bpr", "space after the colon"),
        ("input:\n  user: “id”", "curly quotes"),
        ("train:\n  dims: 8", "Did you mean train.dim"),
        ("train:\n  dim: many", "train.dim cannot be 'many'"),
        ("method: als", "choose one of upl"),
        ("split:\n  validation: 1", "split.validation"),
        ("input:\n  user: 0", "count from 1"),
        ("input:\n  value: rating", "needs input.min_value"),
        ("input:\n  encoding: klingon", "no such encoding"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(UplError, match=message):
        load(write(tmp_path, text))


@pytest.mark.parametrize("file", sorted((ROOT / "configs").iterdir()), ids=lambda file: file.name)
def test_the_shipped_configs_load(file):
    assert load(str(file)) != Config()


def test_a_settings_word_is_taken_in_any_case_and_a_users_name_is_not(tmp_path):
    text = "method: BPR\nsplit:\n  by: Time\ntrain:\n  loss: SoftMax\n  trend: AUTO\n"
    words = ["input.time_format=Epoch", "input.list_separator=NONE", "input.format=CSV"]
    config = load(write(tmp_path, text), *words, "input.user=Auto", "input.separator=TAB")
    plain = load(write(tmp_path, text.lower()), *map(str.lower, words), "input.separator=tab")
    assert config == override(plain, {"input.user": "Auto"}) and config.input.user == "Auto"
    assert Config(method="Bpr", train={"step": "OPS"}) == Config(
        method="bpr", train={"step": "ops"}
    )
    assert load(None, "input.time_format=%Y-%m-%d %H").input.time_format == "%Y-%m-%d %H"


@pytest.mark.parametrize("typed", [r"\001", r"\1", r"\x01", r"\u0001", "Ctrl-A", "\x01"])
def test_a_separator_can_be_typed_as_an_escape(typed):
    config = load(None, f"input.separator={typed}", r"input.list_separator=\002")
    assert (config.input.separator, config.input.list_separator) == ("\x01", "\x02")


def test_a_backslash_is_a_separator_and_a_line_break_is_not():
    assert load(None, "input.separator=\\").input.separator == "\\"
    with pytest.raises(UplError, match="line break"):
        load(None, r"input.separator=\012")
