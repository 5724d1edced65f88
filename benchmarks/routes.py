"""Processor time to read a route with a point for each channel, in each form: python benchmarks/routes.py [POINTS]"""

import json
import sys
import tempfile
import time
from pathlib import Path

from cablescale.sources.routes.route import read_route


def forms(count):
    points = [(2.0 * index, 56 + 1.7e-5 * index, 3.0, 40 + index % 100 / 10) for index in range(count)]
    rows = "".join(f"{d:.2f},{north:.7f},{east:.7f},{z:.1f}\n" for d, north, east, z in points)
    table = "distance_m,latitude,longitude,depth_m\n" + rows
    yield "CSV", table
    yield "CSV, decimal commas, on ED50", "Datum: ED50\n" + table.replace(",", ";").replace(".", ",")
    rows = "".join(f"{d},{north // 1:.0f}° {north % 1 * 60:.4f}' N,3° 0.0' E\n" for d, north, _, _ in points)
    yield "CSV, degrees and minutes", "distance_m,latitude,longitude\n" + rows
    rows = "".join(f"{d},500000,{6.2e6 + d * 0.9:.2f},{z}\n" for d, _, _, z in points)
    yield "CSV, eastings", "CRS: EPSG:23031\ndistance_m,easting,northing,depth_m\n" + rows
    yield "GeoJSON", json.dumps({"type": "LineString", "coordinates": [[x, y, -z] for _, y, x, z in points]})
    keys = ("distance_along_fiber", "y_coordinate", "x_coordinate", "depth_below_surface")
    channels = [dict(zip(keys, point, strict=True), channel_id=str(index)) for index, point in enumerate(points)]
    group = {"coordinate_system": "geographic", "reference_frame": "WGS84", "channels": channels}
    yield (
        "FDSN 1.1, indented",
        json.dumps({"interrogators": [{"acquisitions": [{"channel_groups": [group]}]}]}, indent=4),
    )


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "route")
        for name, text in forms(count):
            path.write_text(text, encoding="utf-8")
            started = time.process_time()
            route = read_route(path)
            seconds = time.process_time() - started
            print(f"{name:30} {len(text) / 1e6:5.1f} MB {len(route.distance_m):9,} points {seconds:6.2f} s")


if __name__ == "__main__":
    main()
