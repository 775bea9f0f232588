"""Which files of a folder are trained on, which are evaluated on, and under which labels."""

import io
import os
import sys
from itertools import product
from types import SimpleNamespace

import pandas as pd
import pytest
from classifier.data.errors import DataError
from classifier.data.folders import scan
from classifier.data.metadata import read_metadata
from classifier.data.splits import load_for, load_rows
from classifier.flags.arguments import DataArguments
from example_data import write_parquet

pytestmark = pytest.mark.usefixtures("image_example")


def expand(*patterns):
    """`train,test/cat` stands for train/cat and test/cat."""
    return ["/".join(parts) for p in patterns for parts in product(*(part.split(",") for part in p.split("/")))]


def write(root, *patterns, names=("0.png", "1.png")):
    """Empty files, since nothing here decodes them."""
    for folder in expand(*patterns):
        (root / folder).mkdir(parents=True, exist_ok=True)
        for name in names:
            (root / folder / name).touch()
    return root


def load(root, **options):
    return load_rows(DataArguments(str(root), **options), seed=0)


def labels_in(root, data, *splits):
    """The sorted paths and class names of the rows."""
    return sorted(
        (os.path.relpath(row["image"]["path"], root), data.class_names[data.class_ids[row["label"]]])
        for rows in splits
        for row in rows
    )


def expected(pattern, level, names=("0.png", "1.png")):
    """The images of those folders, with the part of the path at `level` as their class."""
    return sorted((f"{folder}/{name}", folder.split("/")[level]) for folder in expand(pattern) for name in names)


@pytest.mark.parametrize(
    ("train", "evaluation", "level", "unused"),
    [
        ("train/bus,train", "test/bus,train", 1, []),
        ("train/test,train,val", "val/test,train,val", 1, ["test/test,train,val"]),
        ("train/test,train", "test/test,train", 1, []),
        ("Train/a,b", "Test/a,b", 1, []),
        ("TRAINING/a,b", "Valid/a,b", 1, ["Testing/a,b"]),
        ("training_set/a,b", "test_set/a,b", 1, ["single_prediction"]),
        ("TrainSet/a,b", "testdata/a,b", 1, []),
        ("Training Images/a,b", "dev/a,b", 1, []),
        ("train2017/a,b", "val2017/a,b", 1, ["extra/a,b"]),
        ("seg_train/seg_train/a,b", "seg_test/seg_test/a,b", 2, ["seg_pred/seg_pred"]),
        ("Training/a,b", "Test/a,b", 1, ["test-multiple_fruits", "papers"]),
        ("train/a,b", "test/a,b", 1, ["val/images"]),
        ("train/a,b,train/images", "val/a,b,train/images", 1, ["test/images"]),
        ("train/a,b", "val/a,b", 1, ["test/part1,part2"]),
        ("train/a,b", "val/a,b", 1, ["test1,test2/a,b"]),
        ("train/a,b/images", "val/a,b", 1, []),
        ("train/a,b/day,night", "val/a,b", 1, []),
        ("train/a,b/patient1,patient2", "val/a,b/patient3,patient4", 1, []),
        ("train/a,b,c", "test/b,c", 1, []),
        ("train/a,b,c", "test/c", 1, []),
        ("train/a,b,c/images", "test/c/images", 1, []),
        ("train/b,c", "test/a,b,c", 1, []),
        ("my test data/train/a,b", "my test data/test/a,b", 2, []),
        ("train/train/a,b", "train/val/a,b", 2, []),
        ("x/train/a,b", "x/test/a,b", 2, ["x/x/train,test/a,b"]),
        ("bus,train/train", "bus,train/test", 0, []),
        ("train/[a],b*,c?", "test/[a],b*,c?", 1, []),
        ("train/A,a,b", "test/a,b", 1, []),
    ],
    ids=str,
)
def test_folders_of_splits(tmp_path, train, evaluation, level, unused):
    data = load(write(tmp_path, train, evaluation, *unused))
    assert labels_in(tmp_path, data, data.train) == expected(train, level)
    assert labels_in(tmp_path, data, data.eval) == expected(evaluation, level)
    assert data.class_names == sorted({folder.split("/")[level] for folder in expand(train, evaluation)})


@pytest.mark.parametrize(
    ("folders", "level", "unused"),
    [
        ("bus,car,train", 0, []),
        ("bus,test,train,val", 0, []),
        ("toy_train,test_tube", 0, []),
        ("bullet train,freight train", 0, []),
        ("bus,test,train/images", 0, []),
        ("download/bus,train", 1, []),
        ("Train/bus,train", 1, []),
        ("train/bus,train", 1, ["test"]),
        ("train/bus,train", 1, ["test/unknown"]),
        ("tiny/train/n01,n02/images", 2, ["tiny/val,test/images"]),
    ],
    ids=str,
)
def test_a_share_is_held_out_where_no_other_split_has_labels(tmp_path, folders, level, unused):
    data = load(write(tmp_path, folders, *unused), train_val_split=0.5)
    assert labels_in(tmp_path, data, data.train, data.eval) == expected(folders, level)
    assert len(data.train) == len(data.eval)


@pytest.mark.parametrize("streaming", [False, True])
def test_names_of_files_and_of_folders_above_decide_nothing(tmp_path, streaming):
    names = ("train_1.JPG", "test-2.Png", "val.JPEG", "[3]*.webp")
    root = write(tmp_path / ".cache/test/[v1]*", "bus,car", names=names)
    data = load(root, streaming=streaming)
    assert labels_in(root, data, data.train, data.eval) == expected("bus,car", 0, names)


def test_clutter_is_neither_image_nor_class(tmp_path):
    write(tmp_path, "data/train,test/a,b", "__MACOSX/data/train/a", "data/train/.ipynb_checkpoints")
    write(tmp_path, "data/train/a,notes", names=("._0.png", ".DS_Store", "Thumbs.db", "boxes.txt"))
    (tmp_path / "data/metadata.csv").write_text("author,year\nme,2020\n")
    data = load(tmp_path)
    assert labels_in(tmp_path, data, data.train) == expected("data/train/a,b", 2)
    assert data.summary == "Splits: train (4 images), test (4 images)\nClasses (2): a, b"


def test_links_are_followed_but_not_in_circles(tmp_path):
    root = write(tmp_path / "subset", "a")
    (root / "b").symlink_to(write(tmp_path / "whole", "c") / "c")
    (root / "a/up").symlink_to(root)
    data = load(root)
    assert labels_in(root, data, data.train, data.eval) == expected("a,b", 0)


def test_a_class_may_be_spelled_otherwise_in_another_split(tmp_path):
    data = load(write(tmp_path, "train/Cat,caf\u00e9", "test/CAT,cafe\u0301"))
    assert (data.class_names, data.eval["label"][:]) == (["Cat", "caf\u00e9"], [0, 0, 1, 1])


def test_one_class_may_have_subfolders_where_most_have_none(tmp_path):
    data = load(write(tmp_path, "a,b", "c/old,new"))
    assert [label for _, label in labels_in(tmp_path, data, data.train, data.eval)] == list("aabbcccc")


@pytest.mark.parametrize(("class_folder", "level"), [("outer", 1), ("inner", 2)])
def test_a_flag_chooses_between_two_levels(tmp_path, class_folder, level):
    write(tmp_path, "train,test/road,rail/bus,train")
    with pytest.raises(DataError, match="--class_folder outer or --class_folder inner"):
        load(tmp_path)
    data = load(tmp_path, class_folder=class_folder)
    assert labels_in(tmp_path, data, data.train) == expected("train/road,rail/bus,train", level)
    assert labels_in(tmp_path, data, data.eval) == expected("test/road,rail/bus,train", level)


def test_the_flag_makes_a_class_of_a_train_with_subfolders(tmp_path):
    data = load(write(tmp_path, "bus", "train/steam,diesel"), class_folder="outer")
    assert (data.class_names, sum(data.lengths)) == (["bus", "train"], 6)


@pytest.mark.parametrize(
    ("folders", "cause"),
    [
        (["."], "not a folder for each of two or more classes"),
        (["cat"], "not a folder for each of two or more classes"),
        (["train,test1"], "named like splits, but .*train has no folder for each"),
        (["seg_train,seg_test"], "named like splits"),
        (["train", "test/a,b"], "named like splits"),
        (["val,test/a,b"], "there is no train split"),
        (["Test/a,b"], "no train split, only Test"),
        (["learn,test/a,b"], "has the split test, and no train split"),
        (["train,holdout/a,b"], "whether .*train is a split or a class.*holdout"),
        (["train/a,b", "bus,car"], "whether .*train is a split or a class.*bus, car"),
        (["fold1,fold2/a,b"], "whether the class is fold1, or each folder"),
        (["images/a,b", "figures"], "whether the class is images"),
        (["train,train_old,test/a,b"], "could be the train split: train, train_old"),
        (["train,val,valid/a,b"], "could be the validation split: val, valid"),
        (["train/a,b", "test/0,1"], r"none of the folders in .*test \(0, 1\) is a class"),
        (["data/train,test/a,b", "figures,logos"], "data/test looks like a split"),
        (["a,b" + os.fsdecode(b"\xe9")], r"b\\udce9.* is not in UTF-8"),
    ],
    ids=ascii,
)
def test_a_doubtful_layout_is_refused(tmp_path, folders, cause):
    with pytest.raises(DataError, match=cause):
        load(write(tmp_path, *folders))


def test_an_archive_is_named(tmp_path):
    with pytest.raises(DataError, match=r"Unpack .*train\.zip first"):
        load(write(tmp_path, ".", names=["train.zip"]))


def write_metadata(folder, pattern, name="metadata.csv"):
    """Lists the images of those folders, each with its file's stem as its label."""
    files = [f"{inner}/{label}.png" for inner in expand(pattern) for label in ("x", "y")]
    write(folder, pattern, names=("x.png", "y.png"))
    table = pd.DataFrame({"file_name": files, "label": [file[-5] for file in files]})
    if name.endswith("jsonl"):
        table.to_json(folder / name, orient="records", lines=True)
    else:
        (table.to_csv if name.endswith("csv") else table.to_parquet)(folder / name, index=False)


@pytest.mark.parametrize("name", ["metadata.csv", "metadata.jsonl", "metadata.parquet", "one for both"])
def test_metadata_gives_the_labels_and_folders_the_splits(tmp_path, name):
    if name == "one for both":
        write_metadata(tmp_path, "Train,Test/train")
    else:
        for split in ("Train", "Test"):
            write_metadata(tmp_path / split, "train", name)
    data = load(tmp_path)
    for split, rows in (("Train", data.train), ("Test", data.eval)):
        assert labels_in(tmp_path, data, rows) == [(f"{split}/train/{label}.png", label) for label in "xy"]


@pytest.mark.parametrize(("folders", "count"), [(".", 2), ("bus,train", 4), ("bus,test", 4)])
def test_metadata_without_splits(tmp_path, folders, count):
    write_metadata(tmp_path, folders)
    data = load(tmp_path)
    assert (sum(data.lengths), data.class_names) == (count, ["x", "y"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"file_name,label\n../0.png,x\n", "lists '../0.png', which is not a file inside its folder"),
        (b"file_name,label\n,x\n", "lists None"),
        (b"file_name,label\ngone.png,x\n", "none of the images that .* lists is there"),
        (b"image,label\nbus/0.png,cat\n", "lists images, and has no column 'file_name'"),
        (b"file_name,label\nbus/0.png,caf\xe9\n", "metadata.csv: it is not in UTF-8"),
        (b"file_name,label\nbus/0.png,x\ntrain/0.png,x\ntest/0.png,y\n", "whether test, train in .* are splits"),
        (b"file_name,label\ntest/0.png,x\ntest/1.png,y\n", "no train split, only test"),
    ],
)
def test_metadata_that_cannot_be_used(tmp_path, content, cause):
    (write(tmp_path, "bus,train,test") / "metadata.csv").write_bytes(content)
    with pytest.raises(DataError, match=cause):
        load(tmp_path)


def write_tables(root, files):
    """Each file's rows have its path as their label."""
    for file in files:
        (root / file).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"image": [{"bytes": b"", "path": "x"}] * 2, "label": file}).to_parquet(root / file)
    return root


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    ("train", "evaluation", "unused"),
    [
        (["Train.parquet"], ["Test.PARQUET"], []),
        (["Train/0.parquet", "Train/test.parquet"], ["Val/train.parquet"], ["Test/0.parquet"]),
        (["train_data/pets-train.parquet"], ["train_data/pets-test.parquet"], ["train_data/names.parquet"]),
        (["d/train-00000-of-00001-ab.parquet"], ["d/test.parquet"], ["d/train_extra-00000-of-00001.parquet"]),
    ],
    ids=str,
)
def test_splits_of_parquet_files(tmp_path, train, evaluation, unused, streaming):
    data = load(write_tables(tmp_path / "[v1]*", train + evaluation + unused), streaming=streaming)
    assert [sorted({row["label"] for row in rows}) for rows in (data.train, data.eval)] == [train, evaluation]


def test_parquet_files_in_a_folder_that_may_be_a_class_are_refused(tmp_path):
    with pytest.raises(DataError, match="train is a split or a class, since beside it are bus"):
        load(write_tables(tmp_path, ["bus/0.parquet", "train/0.parquet"]))


def test_a_picture_beside_parquet_files_changes_nothing(tmp_path):
    data = load(write(write_parquet(tmp_path / "data"), "assets"))
    assert (data.lengths, data.class_names) == ((24, 24), ["dark", "light"])


def test_the_main_process_alone_prints_what_was_found(tmp_path, monkeypatch):
    write(tmp_path, "train,val,test/a,\u732b", "pred", names=("0.png", "1.png", "2.png"))
    write(tmp_path, ".", "train", names=["cover.png"])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    for rank in (1, 0):
        load_for(
            DataArguments(str(tmp_path)), SimpleNamespace(seed=0, dataloader_num_workers=0, process_index=rank), None
        )
    assert sys.stdout.buffer.getvalue().decode().splitlines() == [
        "Splits: train (6 images), validation (6 images), test (not used)",
        "Classes (2): a, \\u732b",
        "Files left out, with no label or in no split: 1 in the top folder, 3 in pred, 1 in train",
    ]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(",", ";").encode(),
        lambda text: f"sep=;\r\n{text.replace(',', ';')};\r\n".encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace("file_name,label", "File_Name, Label ").encode(),
        lambda text: text.replace("cat\n", "cat \n", 1).replace(",dog", " ,\xa0dog", 1).encode(),
    ],
    ids=["semicolons", "sep= and an empty row", "Unicode text", "capitals", "spaces"],
)
def test_metadata_as_a_spreadsheet_saves_it(tmp_path, save):
    names = [str(path.relative_to(tmp_path)) for path in sorted(write(tmp_path, "bus,car").glob("*/*.png"))]
    text = "file_name,label\n" + "".join(f"{name},{('cat', 'dog')[row % 2]}\n" for row, name in enumerate(names))
    tables = []
    for content in (text.encode(), save(text)):
        (tmp_path / "metadata.csv").write_bytes(content)
        tables.append(read_metadata(scan(tmp_path), lambda name: name.endswith(".png")))
    assert tables[0] == tables[1] != {}
