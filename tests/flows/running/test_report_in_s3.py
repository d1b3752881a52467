import flows
from flows.report import write_report
from flows.running.schedule import _report


def test_a_report_goes_beside_its_store_and_finds_the_previous_run(write_config, bucket):
    stores = [flows.run(write_config(cdf_points=0), f"s3://capital/nightly/{day}.zarr", direct=True) for day in "12"]
    _report(stores[1])
    write_report(stores[1], "s3://capital/latest.html")
    for key in ("capital/nightly/2.html", "capital/latest.html"):
        assert b"The previous run is 1.zarr" in bucket.cat_file(key)
