import gzip

import pandas as pd
import pytest

from tests.logs.advice import CLEAN, advised, obeyed, said_of, text_of
from tests.logs.reading import clicks
from tests.support import write
from upl_dist import UplError
from upl_dist._config.input import InputSettings
from upl_dist._logs import open_side_log
from upl_dist._logs.frame_log import Frame

ROWS = [(n, user, item) for n, (user, item) in enumerate(CLEAN)]


@pytest.mark.parametrize(
    ("header", "decoy"),
    [
        ("user_id,domain_userid,item", lambda n, user: "NULL"),
        ("user_id,cookie,item", lambda n, user: r"\N"),
        ("userId,Buyer's E-mail,item", lambda n, user: ""),
        ("Device ID,Email,item", lambda n, user: "7" * (n > 5)),
        ("account_id,person_uuid,item", lambda n, user: "acme"),
        ("client_id,visitor_hash,item", lambda n, user: "ab"[int(user) % 2]),
        ("session_id,user_uuid,item", lambda n, user: f"s{n}"),
        ("session_id,user_pseudo_id,item", lambda n, user: f"s{user}{n % 2}"),
        ("deviceId,memberGuid,item", lambda n, user: f"d{user}{n % 2}"),
    ],
)
def test_a_user_column_that_another_beats_stops_the_job(tmp_path, caplog, header, decoy):
    file = write(tmp_path, text_of(header, [(decoy(n, u), u, i) for n, u, i in ROWS]))
    with pytest.raises(UplError, match=rf"or input.user='?{header.split(',')[0]}'? to keep it"):
        clicks(file)
    assert obeyed(file, caplog) == CLEAN


@pytest.mark.parametrize(
    ("header", "decoy", "spelled"),
    [
        ("user,app_id,product_sku", lambda n: ("web", "ios", "tv")[n % 3], "{}"),
        ("user,product_id,Variant SKU", lambda n: "", "{}"),
        ("user,item_id,main_product_uuid", lambda n: "0", "{}"),
        ("user,article_id,article_ids_clicked", lambda n: 90 + n if n % 3 else "", "[{}]"),
        ("user,item_id,clickedItemId", lambda n: 90 + n, "{}"),
        ("user,video_id,clicked_video", lambda n: 90 + n, "{}"),
    ],
)
def test_so_does_such_an_item_column(tmp_path, caplog, header, decoy, spelled):
    rows = [(user, decoy(n), spelled.format(item)) for n, user, item in ROWS]
    assert obeyed(write(tmp_path, text_of(header, rows)), caplog) == CLEAN


def test_a_rival_needs_no_usual_name_and_may_have_an_untypable_one(tmp_path, caplog):
    rows = [("NULL", f"who{user}", item) for user, item in CLEAN]
    for name in ("wer", "$(touch x) `y`", "12"):
        found = obeyed(write(tmp_path, text_of(f"user_id,{name},item", rows)), caplog)
        assert found == [row[1:] for row in rows]


@pytest.mark.parametrize(
    ("header", "other"),
    [
        ("user_id,item_id,session_id", lambda n, user: f"s{n}"),
        ("user_id,item_id,user_uuid", lambda n, user: f"x{user}"),
        ("user_id,item_id,customer_id", lambda n, user: ""),
        ("session_id,item_id,seller_user_uuid", lambda n, user: f"x{int(user) % 2}"),
        ("session_id,item_id,user_uuid", lambda n, user: f"x{n % 3}"),
        ("user_id,item_id,last_clicked_item_id", lambda n, user: 90 + n),
        ("user_id,item_id,items_clicked", lambda n, user: 12 + n),
        ("user_id,app_id,product_sku", lambda n, user: n % 7),
        ("user_uuid,product_sku,price", lambda n, user: 12.5 + n),
    ],
)
def test_a_sound_column_is_taken_without_a_word(tmp_path, caplog, header, other):
    file = write(tmp_path, text_of(header, [(u, i, other(n, u)) for n, u, i in ROWS]))
    assert not said_of(file, caplog) and clicks(file) == CLEAN


@pytest.mark.parametrize("first", ["bot", ""])
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_log_in_order_of_user_is_not_taken_for_one_user(tmp_path, first, packed):
    rows = [(first if n < 60_000 else f"u{n // 9}", f"s{n:020}", n % 99) for n in range(100_000)]
    file = write(tmp_path, packed(text_of("user_id,session_id,item", rows).encode()))
    assert clicks(file)[-1] == ("u11111", "9")
    frame = pd.DataFrame(rows, columns=["user_id", "session_id", "item"])
    assert Frame(frame, InputSettings(), False).fingerprint
    with pytest.raises(UplError, match=r"input\.user=session_id"):
        Frame(frame[:60_000], InputSettings(), False)


def test_one_users_history_is_no_cause_for_doubt(tmp_path):
    rows = [("9", f"s{n}", item) for n, _, item in ROWS]
    log = open_side_log(write(tmp_path, text_of("user,session_id,item", rows)), InputSettings())
    assert log.rule.places == {"user": 0, "item": 2}


@pytest.mark.parametrize("header", ["user_id,customer_id,item", "user,user,item"])
def test_two_equal_names_are_both_offered(tmp_path, caplog, header):
    file = write(tmp_path, text_of(header, [(user, n, item) for n, user, item in ROWS]))
    assert obeyed(file, caplog) == CLEAN
    second = said_of(file, caplog).split(" or ")[1]
    assert said_of(file, caplog, *advised(f"Set {second}")) == ""
