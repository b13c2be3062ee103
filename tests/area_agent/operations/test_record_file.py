import structlog

from area_agent.operations.appended_file import RecordFile


def test_a_new_file_begins_whenever_time_goes_back_even_over_a_restart(tmp_path):
    for times in ([5, 6, 2, 3], [4], [1]):
        file = RecordFile(tmp_path / "in.csv", "time,F1\n", structlog.get_logger())
        for row in ["", *(f"{time},60\n" for time in times)]:
            file.write(row)
        file.close()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "in.before-jump-1.csv": "time,F1\n5,60\n6,60\n",
        "in.before-jump-2.csv": "time,F1\n2,60\n3,60\n4,60\n",
        "in.csv": "time,F1\n1,60\n",
    }
