"""Files as people save them give the right numbers, or an error that names the cause."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from models.readers import read_examples, read_libsvm, read_prices, read_table, read_tntp
from monoincl import ModelError

TABLE = "acid,sugar,quality\n7.5,1200.25,6\n-6.25,1.5,5\n8,2,7\n"
PRICES = "Date,A,B\n2024-01-02,10.5,3\n2024-01-15,11,4\n2024-02-01,12,5\n"
LIBSVM = "+1 1:0.5 3:2\n-1 2:-1 # a remark\n"
NET = """<NUMBER OF ZONES> 2
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 2
<END OF METADATA>
~ from to capacity length time B power ;
\t1\t3\t100\t1\t6\t0.15\t4\t0\t0\t1\t;
\t3\t2\t200\t1\t5\t0.15\t4\t0\t0\t1\t;
"""
TRIPS = "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 7.5\n<END OF METADATA>\nOrigin 1\n 1 : 0; 2 : 7.5;\n"
SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def file(tmp_path):
    def write(text, save=str.encode, name="data"):
        (tmp_path / name).write_bytes(save(text))
        return tmp_path / name

    return write


def assert_is_the_table(found):
    assert_array_equal(np.column_stack(found), [[7.5, 1200.25, 6], [-6.25, 1.5, 5], [8, 2, 7]])


def assert_is_the_prices(found):
    assert found[0] == ["A", "B"]
    assert_array_equal(found[1], [[10.5, 3], [11, 4], [12, 5]])


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_every_format_however_it_is_saved(file, save):
    assert_is_the_table(read_examples(file(TABLE, save)))
    assert_is_the_prices(read_prices(file(PRICES, save)))
    features, labels = read_examples(file(LIBSVM, save))
    assert_array_equal(
        np.column_stack([features.toarray(), labels]), [[0.5, 0, 2, 1], [0, -1, 0, -1]]
    )
    network = read_tntp(file(NET, save, "net"), file(TRIPS, save, "trips"))
    assert_array_equal(network[:6], [[0, 2], [2, 1], [100, 200], [6, 5], [0.15, 0.15], [4, 4]])
    assert network.demand.tolist() == [[0, 7.5], [0, 0]] and network.first_through_node == 2


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t"),
        TABLE.replace("1200.25", '"1,200.25"'),
        TABLE.replace("-", "\u2212"),
        TABLE.replace("\n", "\ng/l,g/l,points\n", 1),
        TABLE.partition("\n")[2],
        "Wines of 2009\n# a remark\n" + TABLE + ",,\n",
        ",acid,sugar,quality\n0,7.5,1200.25,6\n1,-6.25,1.5,5\n2,8,2,7\n",
    ],
)
def test_spellings_of_a_table(file, text):
    assert_is_the_table(read_table(file(text)))


def test_a_target_by_name_and_in_words(file):
    features, labels = read_table(file("Spam,a,b\nyes,1,2\nno,3,4\nyes,5,6\n"), "spam")
    assert features.tolist() == [[1, 2], [3, 4], [5, 6]] and labels.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,B\n2024-02-01,12,5\n2024-01-15,11,4\n2024-01-02,10.5,3\n",
        "Date,A,B\n02/01/2024,10.5,3\n15/01/2024,11,4\n01/02/2024,12,5\n",
        "A,B,Date\n10.5,3,2 Jan 2024\n11,4,15 Jan 2024\n12,5,1 Feb 2024\n",
        "when,A,B\n20240102,10.5,3\n20240115,11,4\n20240201,12,5\n",
        "A,B\n10.5,3\n11,4\n12,5\n",
        PRICES.replace("\n", "\n-,EUR,EUR\n", 1),
    ],
)
def test_spellings_of_prices(file, text):
    assert_is_the_prices(read_prices(file(text)))


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,B,Why\n2024-01-02,10.5,3,\n2024-01-15,11,4,split 2:1\n2024-02-01,12,5,\n",
        "Note,Date,A,B\nsee 4,2024-01-02,10.5,3\n2019,2024-01-15,11,4\n,2024-02-01,12,5\n",
        "Date,A,B\n2024-01-02,10.5,3,ok\n2024-01-15,11,4,late\n2024-02-01,12,5\n",
        "A,By,Why,B\n10.5,Ann,ok,3\n11,Bo,late,4\n12,Ann,ok,5\n",
    ],
)
def test_remarks_beside_prices_are_skipped_with_a_notice(file, text):
    with pytest.warns(UserWarning, match="holds remarks"):
        assert_is_the_prices(read_prices(file(text)))


def test_a_header_tells_a_closing_delimiter_from_an_empty_target(file):
    with pytest.warns(UserWarning, match="the target is `quality`"):
        assert_is_the_table(read_table(file(TABLE.replace("\n", ",\n"))))


@pytest.mark.parametrize(
    "read, text, cause",
    [
        (read_table, "1,2,\n3,4,\n5,6,\n", "the target, is empty"),
        (read_table, "a,b,y\n1,2,\n3,4,\n", "the target, is empty"),
        (lambda path: read_table(path, "y"), "y,a,b\n,1,2\n,3,4\n", "`y` holds nothing"),
        (read_prices, "Date,A,B\n2024-01-02,1,n/a\n2024-01-03,2,n/a\n", "`B` holds text"),
        (read_prices, "Date,A,B\n2024-01-02,1,USD 2\n2024-01-03,2,USD 3\n", "`B` holds text"),
        (read_table, "", "is empty"),
        (read_table, "a,b\n", "holds no numbers"),
        (read_table, "PK\x03\x04", "Save the table as CSV"),
        (read_table, TABLE.replace("7.5", "#DIV/0!"), "line 2: `#DIV/0!` is not a number"),
        (read_table, TABLE.replace("-6.25", "#N/A"), "line 3: `#N/A` is not a number"),
        (read_table, TABLE.replace("7.5,1200.25", "n/a,n/a"), "line 2: `n/a` is not a number"),
        (read_table, TABLE.replace("1.5", ""), "line 3: a value is missing"),
        (read_table, TABLE + "1,2,3,4\n", "line 5: it has more than the 3 columns"),
        (read_table, "a;b\n1,234;2\n3;4\n", "decimal comma or a thousands separator"),
        (read_table, "id,a,b\nx,1,2\ny,3,4\n", "the column `id` holds text"),
        (lambda path: read_table(path, "price"), TABLE, "has no column `price`"),
        (read_prices, PRICES.replace("11,", "0,"), "line 3: the price 0 is not positive"),
        (read_prices, PRICES.replace("02-01", "01-15"), "`2024-01-15` is repeated"),
        (read_prices, PRICES + "Total,1,1\n", "line 5: `Total` is not a date"),
        (read_prices, "Date,A\n01/02/2024,1\n02/01/2024,2\n", "its day or its month first"),
        (read_libsvm, "1 1:2 1:3\n", "an index is repeated"),
        (read_libsvm, "1 1:2 3\n", "`3` is not of the form index:value"),
        (lambda path: read_tntp(path, path), NET.replace("LINKS> 2", "LINKS> 3"), "states 3 links"),
        (lambda path: read_tntp(path, path), TRIPS, "line 4: a link needs"),
    ],
)
def test_what_cannot_be_read_names_its_cause(file, read, text, cause):
    with pytest.raises(ModelError) as error:
        read(file(text))
    assert cause in str(error.value)
