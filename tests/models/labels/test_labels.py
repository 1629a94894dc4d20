import csv
import json
from io import StringIO

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.files import read_labels, typed_labels

NAMES = ["heron", "grebe", "coot"]


@pytest.fixture
def read(tmp_path):
    def read(content, name="labels.txt", classes=3):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_labels(tmp_path / name, classes)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "\nheron\r\n\r\n grebe\rcoot\n\n",
        "heron\r\ngrebe\r\ncoot".encode("utf-16"),
        "heron;grebe;coot",
        "label\nheron\ngrebe\ncoot",
        "2 coot\n0 heron\n1 grebe",
        "1: heron\n2: grebe\n3: coot",
        "coot 2\nheron 0\ngrebe 1",
        "n02009229 heron, Egretta\nn02009230 grebe\nn02009231 coot, mud hen",
        "name\tid\ncoot\t2\nheron\t0\ngrebe\t1",
        "\ufeffsep=;\r\nBirds;;\r\n;;\r\nNo.;Species;\r\n1,0;grebe;\r\n0,0;heron;\r\n2,0;coot;\r\n;;\r\n",
        ",0\n0,heron\n1,grebe\n2,coot",
        "id,name,photos\n0,heron,12\n1,grebe,40\n2,coot,7\nTotal,,59",
        '["heron", "grebe", "coot"]',
        '{"2": "coot", "0": "heron", "1": "grebe"}',
        '{"coot": 2, "grebe": 1, "heron": 0}',
        '[{"name": "heron", "year": 1999}, {"name": "grebe", "year": 5}, {"name": "coot", "year": 7}]',
        '[["grebe", 1], ["heron", 0], ["coot", 2]]',
        ",id,name\n0,2,coot\n1,0,heron\n2,1,grebe",
        '{"0": ["n01", "heron"], "1": ["n02", "grebe"], "2": ["n03", "coot"]}',
        '{"depths": [1], "id2label": {"0": "heron", "1": "grebe", "2": "coot"}}',
        '[{"id": 1, "name": "grebe"}, {"id": 0, "name": "heron"}, {"id": 2, "name": "coot"}]',
        "{1: 'grebe',\n 0: 'heron',\n 2: 'coot'}",
    ],
)
def test_the_names_come_in_the_indices_order(read, content):
    assert read(content) == NAMES


@pytest.mark.parametrize(
    "names",
    [
        ["Tomato, healthy", "Tomato, blight", "Pepper"],
        ["1 euro", "2 euro", "3 euro"],
        ["10", "2", "1"],
        ["healthy", "grade 0", "grade 1"],
        ["national_id", "lid", "squid"],
        ["0", "1", "x"],
    ],
)
def test_names_stay_whole(read, names):
    assert read("\n".join(names)) == names


def test_yaml_may_have_aliases_but_not_so_many_that_they_fill_the_memory(read):
    assert read("birds: &birds [heron, grebe, coot]\nnames: *birds", "data.yaml") == NAMES
    lines = [
        "level0: &level0 [x, x]",
        *(f"level{n + 1}: &level{n + 1} [*level{n}, *level{n}]" for n in range(19)),
    ]
    with pytest.raises(ModelError, match="aliases stand for more than 1,000,000 characters"):
        read("\n".join([*lines, "names: [*level19]"]), "data.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "names", [["héron", "grèbe", "foulque"], ["dog", "tea", "café"], ["piña", "“big” cat", "€5"], NAMES]
)
def test_each_documented_encoding_is_read(read, encoding, names):
    assert read("\n".join(names).encode(encoding)) == names


def test_yamls_values_stay_text(read):
    assert read("nc: 3\nnames:\n  1: no\n  0: yes\n  2: 010", "data.yaml") == ["yes", "no", "010"]
    assert read("['null', nullah, n]", "data.yaml") == ["null", "nullah", "n"]
    with pytest.raises(ModelError, match="class 1 has null for its name"):
        read("0: heron\n1: null\n2: coot", "data.yaml")


@pytest.mark.parametrize(
    "content, cause",
    [
        ("background\nheron\ngrebe\ncoot", "3 classes and there are 4 labels"),
        ("0,heron\n1,grebe\n3,coot", "index 2"),
        ("0,heron\n1,grebe\n1,coot", "each once"),
        ('{"0": "heron", "0": "grebe", "2": "coot"}', "twice"),
        ('["heron", "grebe"', "not valid JSON"),
        ("0,heron,Ardea\n1,grebe,Podiceps\n2,coot,Fulica", "header 'name'"),
        ("цапля лунь дятел".replace(" ", "\n").encode("cp1251"), "UTF-8"),
        ("index,name\n0,цапля\n1,лунь\n2,дятел".encode("cp1251"), "UTF-8"),
        ('{"0": "汽车", "1": "飞机", "2": "火车"}'.encode("gbk"), "UTF-8"),
        (b"PK\x03\x04", "workbook"),
        ("0,heron\nx,grebe\n2,coot", "'grebe' has 'x' for its index"),
        ("0,heron, grey\n1,grebe\n2,coot", "quote any name"),
        ("id,name\n0,heron, grey\n1,grebe\n2,coot", "more cells than the header"),
        ("id,name,photos\n0,,5\n1,,7\n2,,9", "empty name"),
        ('[{"id": 0}, {"id": 1}, {"id": 2}]', "which column holds the names"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(ModelError, match=cause):
        read(content)


names = st.lists(st.from_regex(r"[xyzé]([xyz ,;\"'-]{0,6}[xyz])?", fullmatch=True), min_size=3, max_size=12)


@given(names.filter(lambda n: len(set(n)) == len(n)), st.sampled_from(",;\t"), st.booleans(), st.randoms())
def test_any_names_come_back_from_a_shuffled_table_or_map(read, names, separator, header, random):
    rows, sheet = random.sample(list(enumerate(names)), len(names)), StringIO()
    csv.writer(sheet, delimiter=separator).writerows([("index", "name")] * header + rows)
    for content in sheet.getvalue(), json.dumps(dict(rows)), json.dumps({name: at for at, name in rows}):
        assert read(content, classes=len(names)) == names


@given(st.text('01a,;"\n {}[]:', max_size=30))
def test_any_text_gives_names_or_a_cause(read, text):
    try:
        assert len(read(text)) == 3
    except ModelError as error:
        assert "cannot use --labels" in str(error)


def test_a_markdown_fence_is_no_label(tmp_path):
    (tmp_path / "labels.json").write_text('```json\n{"b": 1, "a": 0, "c": 2}\n```\n')
    assert read_labels(tmp_path / "labels.json", 3) == ["a", "b", "c"]


def test_a_line_break_in_a_quoted_name_becomes_a_space(tmp_path):
    (tmp_path / "labels.csv").write_text('index,name\n0,"tabby\ncat"\n1,dog\n2,"red\r\nfox"\n')
    assert read_labels(tmp_path / "labels.csv", 3) == ["tabby cat", "dog", "red fox"]


@pytest.mark.parametrize(
    "content",
    [
        "name,count\nheron,3\ngrebe,1\ncoot,2",
        "species;images\nheron;30\ngrebe;7\ncoot;12",
        "Number,Name\n3,coot\n1,heron\n2,grebe",
        "name,ClassId\ncoot,3\nheron,1\ngrebe,2",
        "Our birds:\nheron\ngrebe\ncoot",
        "id bird\n0 heron\n1 grebe\n2 coot",
        "name,count,id\ncoot,1,3\nheron,3,1\ngrebe,2,2",
        '// By index.\n/* Three birds. */\n["heron", "grebe", "coot"]',
        '# Birds\n{"0": "heron", "1": "grebe", "2": "coot"}',
    ],
)
def test_counts_and_comments_change_no_order(read, content):
    assert read(content) == NAMES


@pytest.mark.parametrize(
    "content, cause",
    [
        ("heron,3\ngrebe,1\ncoot,2", "may be counts"),
        ("heron 3\ngrebe 1\ncoot 2", "may be counts"),
        ('{"heron": 3, "grebe": 1, "coot": 2}', "count from 1 and are out of order"),
        ('{"3": "heron", "1": "grebe", "2": "coot"}', "count from 1 and are out of order"),
        ("3,heron\n1,grebe\n2,coot", "count from 1 and are out of order"),
        ("3 heron\n1 grebe\n2 coot", "count from 1 and are out of order"),
        ("name,rank\nheron,2\ngrebe,0\ncoot,1", "may be counts"),
        ("name,valid\nheron,3\ngrebe,1\ncoot,2", "may be counts"),
        ("name,number\nheron,3\ngrebe,1\ncoot,2", "may be counts"),
        ("Our birds:\nheron\ngrebe", "looks like a header"),
        ("id bird\n0 heron\n1 grebe", "looks like a header"),
        ("index label\n1 heron\n2 grebe", "looks like a header"),
        ("0\nheron\ngrebe", "looks like a header"),
        ("2\nheron\ngrebe", "looks like a header"),
        ("class_name\nheron\ngrebe", "looks like a header"),
        ("# birds\nheron\ngrebe", "looks like a header"),
        ("name,colour\nheron,grey\ngrebe,brown", "looks like a header"),
        (
            '{"id2label": {"0": "heron", "1": "grebe", "2": "coot", "note": "x"}}',
            "'x' has 'note' for its index",
        ),
        ('{"heron": 0, "grebe": null, "coot": 2}', "'grebe' has 'null' for its index"),
        ('{"0": "heron", "1": null, "2": "coot"}', "class 1 has null for its name"),
    ],
)
def test_a_slip_is_refused_with_its_own_cause(read, content, cause):
    with pytest.raises(ModelError, match=cause):
        read(content)


@pytest.mark.parametrize(
    "name, content, expected",
    [
        ("a.txt", "1 person\n2 people\n3 or more people\n", ["1 person", "2 people", "3 or more people"]),
        ("a.txt", "label\n# rare\n#hashtag\nlogo", ["label", "#hashtag", "logo"]),
        ("a.csv", "name\nlogo", ["name", "logo"]),
        ("a.txt", "a cat, asleep,\r\na dog,\r\n", ["a cat, asleep", "a dog"]),
        ("a.txt", "heron, grebe, coot,", NAMES),
        ("a.txt", '"heron",\n"grebe",\n"coot",', NAMES),
        ("a.json", '["2 cats", "1 dog",]', ["2 cats", "1 dog"]),
        ("a.csv", "index,name\n1,grebe\n0,heron\n2,coot", NAMES),
    ],
)
def test_zero_shot_labels_are_taken_as_typed(tmp_path, name, content, expected):
    (tmp_path / name).write_text(content)
    assert typed_labels(tmp_path / name) == expected
