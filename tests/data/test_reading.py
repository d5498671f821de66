import pytest

import latentzoo as lz

CLEAN = "a,b\nyes,1\nno,\nNone,2\n"


def read(tmp_path, content, **roles):
    path = tmp_path / "answers.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lz.read(path, **roles)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "\ufeff" + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("no,", "no,NA").replace("1", "1.0"),
        CLEAN.replace("no,", '"no",?'),
        f"\n{CLEAN}\n\n",
    ],
)
def test_ways_of_saving_a_file_give_the_same_answers(tmp_path, content):
    responses = read(tmp_path, content)
    assert [(item.name, item.levels) for item in responses.items] == [
        ("a", ("no", "None", "yes")),
        ("b", (1, 2)),
    ]
    assert responses.to_frame()["b"].fillna(0).tolist() == [1, 0, 2]


def test_a_row_with_no_answers_is_kept(tmp_path):
    assert len(read(tmp_path, CLEAN + ",\n")) == 4


def test_roles_pass_through(tmp_path):
    responses = read(tmp_path, "a,n\n1,5\n2,7\n99,1\n", weights="n", missing=[99])
    assert (responses.sample_size, responses.items[0].levels) == (13, (1, 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "Duplicate column names: 'a'"),
        ("a;b\n1;2\n", "separated by ';'"),
        ("a,b\n1,2\n1\n", "Line 3 .* has 1 cell"),
        ("a,b\n1,2,3\n", "Line 2 .* has 3 cell"),
        (",a\n0,1\n1,0\n", "Column 1 .* has no name"),
        (CLEAN.encode("utf-16"), "not UTF-8"),
        ("a,b\nné,1\n".encode("cp1252"), "not UTF-8"),
    ],
)
def test_files_that_would_be_misread_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
