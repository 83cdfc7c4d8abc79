import io

import pandas as pd
import pytest

from hetgen import read_pedigree, read_records

COMMENTS = [
    "# flock book, 2023\n# exported",
    "#flock book, 2023\n#exported",
    "# 1 2 3",
    "# 4 M 4.5",
    "# a,b,c\n# 1,2,3",
    "# a;b;c\n\n# 1\t2\t3",
    "# id sire dam",
    "#animal,father,mother",
    '# a 5" tag, "left open',
    '#"open',
    '"# quoted, 2023",,',
    "##version=2\n#\n####",
    "  # indented 2023",
    "// flock book, 2023",
    "% flock 2023\n! 1 2",
    "Flock book\n# 2023 12 31",
    "\n".join(f"# line, {number}" for number in range(300)),
    "\n".join(f"#line;{number}" for number in range(300)),
]


def text(comment, table, sep):
    rows = (sep.join(map(str, row)) for row in [table.columns, *table.to_numpy()])
    return io.StringIO("\n".join([comment, *rows]))


@pytest.mark.parametrize("comment", COMMENTS, ids=range(len(COMMENTS)))
@pytest.mark.parametrize("sep", " ,;\t")
def test_comments_never_hide_a_header(comment, sep):
    records = pd.DataFrame({"tag": [4, 5, 6], "sex": [*"MFF"], "gain": [4.5, 2.9, 3.9]})
    pd.testing.assert_frame_equal(read_records(text(comment, records, sep)), records)
    parents = pd.DataFrame({"dam": [0, 2], "id": [2, 3], "sire": [0, 1]})
    found = read_pedigree(text(comment, parents, sep))
    assert found.to_frame().iloc[-1].tolist() == ["3", "1", "2"]
    assert len(found) == 3


@pytest.mark.parametrize("options", [{}, {"header": True}, {"skip": 0}])
def test_comments_round_a_header_of_words_above_words(options):
    file = io.StringIO("# herd book 2023\nname breed\n# the cows\nBella Angus\nDaisy Jersey\n")
    found = read_records(file, **options)
    assert found.to_dict("list") == {"name": ["Bella", "Daisy"], "breed": ["Angus", "Jersey"]}


def test_a_header_that_is_itself_a_comment_is_found_among_others():
    found = read_records(io.StringIO("# book, 2023\n# id sex gain\n# in kg\n4 M 4.5\n5 F 2.9\n"))
    assert (list(found.columns), len(found)) == (["id", "sex", "gain"], 2)


def test_comments_above_a_table_with_no_header_cost_no_row():
    found = read_records(io.StringIO("# book 2023\n# exported\n4 M 4.5\n5 F 2.9\n"))
    assert found["V1"].tolist() == [4, 5]
    assert "lines 1 and 2: skipped 2 comments" in " ".join(found.attrs["notes"])


def test_ids_and_names_that_start_with_a_mark_are_no_comments():
    assert read_records(io.StringIO("tag,y\n#1,2.5\n#2,3.5\n"))["tag"].tolist() == ["#1", "#2"]
    assert len(read_pedigree(io.StringIO("#1,0,0\n#2,0,0\n3,#1,#2\n4,#1,0\n"))) == 4
    for name in ("%fat", "#", "# born"):
        found = read_records(io.StringIO(f"{name},milk\n4,30\n5,25\n"))
        assert (list(found.columns), len(found)) == ([name, "milk"], 2)
