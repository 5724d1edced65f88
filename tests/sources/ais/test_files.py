import bz2
import functools
import gzip
import http.server
import io
import lzma
import struct
import threading
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyais import encode_dict

from cablescale import CablescaleError
from cablescale.pipeline.settings import Settings
from cablescale.pipeline.stages.vessels import check_ais
from cablescale.sources.ais.files import Member
from cablescale.sources.ais.reports import read_batches
from cablescale.sources.ais.rows import FileLog
from tests.sources.traffic import ANNA, BERTA, START, Sea, passing

SEA = Sea()
SHIP = SEA.sailing(ANNA, 1810, (4000, 0), seconds=range(0, 3601, 60), name="ANNA")
DANISH = (
    "# Timestamp,Type of mobile,MMSI,Latitude,Longitude,Navigational status,ROT,SOG,COG,Heading,IMO,Callsign,Name,"
    "Ship type,Cargo type"
)
DANISH_ROW = "{time:%d/%m/%Y %H:%M:%S},Class A,{mmsi},{latitude},{longitude},Moored,,9.7,0.0,511,Unknown,X,{name},Tug,"
PLAIN = "mmsi,time,lat,lon,name"
PLAIN_ROW = "{mmsi},{time:%Y-%m-%dT%H:%M:%SZ},{latitude},{longitude},{name}"


def text(header=PLAIN, row=PLAIN_ROW, ship=SHIP):
    rows = [row.format(**values, epoch=values["time"].value // 10**9) for values in ship.to_dict("records")]
    return "\n".join([header, *rows] if header else rows) + "\n"


def timed(form):
    return text(row=PLAIN_ROW.replace("{time:%Y-%m-%dT%H:%M:%SZ}", form))


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def sentences(**message):
    return encode_dict(message, sentence_type="VDM")


def nmea(line, kind=1, name=(("type", 5),)):
    messages = [(START, part) for part in sentences(**dict(name), mmsi=ANNA, shipname="ANNA")] if name else []
    for row in SHIP.itertuples():
        (part,) = sentences(type=kind, mmsi=ANNA, lat=row.latitude, lon=row.longitude, shipname="ANNA")
        messages.append((row.time, part))
    return "".join(line.format(time=time, epoch=time.value // 10**9, sentence=part) + "\n" for time, part in messages)


def read(folder, content, events=()):
    (folder / "ais").write_bytes(content.encode() if isinstance(content, str) else content)
    return SEA.vessels(folder / "ais", events)


def assert_the_ship_crossed(found, name="ANNA"):
    (crossing,) = found.crossings.itertuples()
    assert (crossing.mmsi, crossing.name) == (ANNA, name)
    assert (crossing.time - START).total_seconds() == pytest.approx(1810, abs=0.5)
    assert crossing.along_m == pytest.approx(4000, abs=2)


POINTS = [struct.pack("<BIdd", 1, 1, row.longitude, row.latitude) for row in SHIP.itertuples()]
FORMS = {
    "Danish": zipped(day=text(DANISH, DANISH_ROW)),
    "Danish without a header": text("", DANISH_ROW).replace(",", ";").replace(".", ","),
    "MarineCadastre, old": zipped(
        day=text(
            "MMSI,BaseDateTime,LAT,LON,SOG,COG,Heading,VesselName",
            "{mmsi},{time:%Y-%m-%dT%H:%M:%S},{latitude},{longitude},102.3,360.0,511.0,{name}",
        )
    ),
    "MarineCadastre, new": zstd(
        text(
            "mmsi,base_date_time,longitude,latitude,sog,cog,heading,vessel_name",
            "{mmsi},{time:%Y-%m-%d %H:%M:%S},{longitude},{latitude},9.7,0,,{name}",
        ).encode()
    ),
    "Norwegian": text(
        "mmsi;imo_nr;length;date_time_utc;lon;lat;sog;cog;name",
        "{mmsi};9000001;90;{time:%Y-%m-%d %H:%M:%S};{longitude};{latitude};9.7;0;{name}",
    ),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "a track split over members": zipped(
        late=gzip.compress(text(ship=SHIP[31:]).encode()), early=SHIP[:31].to_parquet(), readme="Terms of use"
    ),
    "Parquet in a zone": SHIP.assign(time=SHIP["time"].dt.tz_convert("Asia/Tokyo"))
    .astype({"name": "category"})
    .to_parquet(),
    "GeoParquet": SHIP[["mmsi", "time", "name"]].assign(geometry=POINTS).to_parquet(),
    "points as text": text("mmsi,time,geom,name", "{mmsi},{epoch},POINT ({longitude} {latitude}),{name}"),
    "UTF-16 with tabs and a title": ("Export\r\n\r\n" + text().replace(",", "\t").replace("\n", "\r\n")).encode(
        "utf-16"
    ),
    "other names": text("Own MMSI,Time of fix (UTC),Position.Latitude,Longitude_degrees,Ship name"),
    "a separator at the end": text(row=PLAIN_ROW + ","),
    "date and time apart": text("MMSI,Date,Time,Y,X,Ship", PLAIN_ROW.replace("%dT", "%d,")),
    "an MMSI in thousands": text(row=PLAIN_ROW.replace("{mmsi}", '"{mmsi:,}"')),
    "seconds": timed("{epoch}.0"),
    "milliseconds": timed("{epoch}000"),
    "an offset": text(ship=SHIP.assign(time=SHIP["time"] + pd.Timedelta("2h"))).replace("Z,", "+02:00,"),
    "compact": timed("{time:%Y%m%d_%H%M%S}"),
    "dots": timed("{time:%d.%m.%Y %H:%M} UTC"),
    "a month's name": timed("{time:%d-%b-%Y %I:%M:%S %p}"),
    "NMEA with tag blocks": nmea("\\s:2573535,c:{epoch}*08\\{sentence}"),
    "NMEA after a time": nmea("{time:%Y-%m-%d %H:%M:%S}.000 {sentence}", 18, {"type": 24, "partno": 0}),
    "NMEA before a time": nmea("{sentence},d-080,S2118,t050056.00,r003669946,{epoch}", 19, None),
    "NMEA from Gatehouse": nmea("$PGHP,1,{time:%Y,%m,%d,%H,%M,%S},0,219,2,,1,09*17\r\n{sentence}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_crossing(tmp_path, form):
    found = read(tmp_path, FORMS[form])
    assert_the_ship_crossed(found)
    assert (found.record["positions"], found.record["bad_rows"]) == (len(SHIP), {})


@pytest.mark.parametrize("form", ["Danish", "MarineCadastre, old", "MarineCadastre, new", "Norwegian"])
def test_nothing_is_assumed_of_the_public_forms(tmp_path, form):
    assert read(tmp_path, FORMS[form]).notes == []


@pytest.mark.parametrize(("form", "first"), [("%d/%m", "day"), ("%m/%d", "month")])
def test_an_open_order_of_day_and_month_follows_the_scan_and_is_noted(tmp_path, form, first):
    found = read(tmp_path, timed(f"{{time:{form}/%Y %H:%M:%S}}"))
    assert_the_ship_crossed(found)
    assert "taken as UTC" in found.notes[0] and f"with the {first} first" in found.notes[1]


def test_a_later_file_corrects_the_order_of_day_and_month(tmp_path):
    row = PLAIN_ROW.replace("%Y-%m-%dT", "%m/%d/%Y ")
    for name, days, mmsi in [("a", 30, BERTA), ("b", 0, ANNA), ("c", 10, BERTA)]:  # 3 April would pass for 4 March
        ship = SHIP.assign(time=SHIP["time"] + pd.Timedelta(days=days), mmsi=mmsi)
        (tmp_path / name).write_text(text(row=row, ship=ship))
    found = SEA.vessels(tmp_path)
    assert_the_ship_crossed(found)
    assert found.notes == []


def test_bad_rows_are_counted_by_cause_and_cost_no_good_one(tmp_path):
    when = "2025-03-04T10:30:30Z"
    bad = {
        "no valid MMSI": [f"0,{when},55,11,", f"ANNA,{when},55,11,", PLAIN],
        "no readable time": [f"{ANNA},,55,11,", f"{ANNA},2025-02-30T10:00:00Z,55,11,", f"{ANNA},10:30,55,11,"],
        "a position that is not available": [f"{ANNA},{when},{place}," for place in ("91,181", "0,0", ",")],
        "an impossible position": [f"{ANNA},{when},155,11,", f"{ANNA},{when},north,11,"],
        "the wrong number of fields": [f"{ANNA},{when},55,1", "\xff\xfe\x00"],
    }
    lines = text().splitlines()
    lines[5] = lines[5].replace("ANNA", '"ANNA')
    lines[6] = lines[6].replace("ANNA", "ANNA, THE SECOND")
    lines[20:20] = ["", ",,,,", *(line for rows in bad.values() for line in rows)]
    found = read(tmp_path, "\n".join(lines).encode("latin-1"))
    assert_the_ship_crossed(found)
    assert found.record["bad_rows"] == {cause: len(rows) for cause, rows in bad.items()}
    assert found.record["positions"] == len(SHIP)
    assert "13 of " in found.notes[0] and "'155 11'" in found.notes[0]


def test_damaged_sentences_are_counted_and_parts_are_joined_by_receiver(tmp_path):
    ours = sentences(type=5, mmsi=ANNA, shipname="ANNA")
    theirs = sentences(type=5, mmsi=BERTA, shipname="BERTA")
    (position,) = sentences(type=1, mmsi=ANNA, lat=55, lon=11)
    parts = [("a", ours[0]), ("b", theirs[0]), ("a", ours[1]), ("c", theirs[1])]
    lines = [f"\\s:{receiver},c:1741082400*00\\{part}" for receiver, part in parts]
    lines += [position.replace(",1,1,", ",1,1,7"), position[:30], position, "$GPZDA,100000,04,03,2025,,*48"]
    found = read(tmp_path, "\n".join(lines) + "\n" + nmea("{epoch},{sentence}", name=None))
    assert_the_ship_crossed(found)
    assert found.record["bad_rows"] == {
        "a damaged sentence": 2,
        "a missing part of a message": 2,
        "no readable time": 1,
    }


def test_only_vessels_have_tracks(tmp_path):
    others = [SHIP.assign(mmsi=mmsi) for mmsi in (2190064, 111219500, 992191234, 970123456)]
    buoy = text("", DANISH_ROW.replace("Class A", "AtoN"), SHIP.assign(mmsi=BERTA))
    found = read(tmp_path, text(DANISH, DANISH_ROW, pd.concat([SHIP, *others])) + buoy)
    assert_the_ship_crossed(found)
    assert found.record["other_stations"] == 5 * len(SHIP)
    aircraft = read(tmp_path, nmea("{epoch} {sentence}", 9, None), [passing(1810, 4000)])
    assert aircraft.tracks.empty and aircraft.events["unidentified"].all()


@pytest.mark.parametrize(
    ("written", "encoding", "name"),
    [
        ("007", "utf-8", "007"),
        ("SØLØVEN", "cp1252", "SØLØVEN"),
        ('"<b>A, B@@@"', "utf-8", "<b>A, B"),
        ("NA", "utf-8", "NA"),
        ("Unknown", "utf-8", ""),
    ],
)
def test_names_stay_text(tmp_path, written, encoding, name):
    ship = SHIP.assign(name=np.where(SHIP.index < 3, written, ""))
    assert_the_ship_crossed(read(tmp_path, text(ship=ship).encode(encoding)), name)


def test_blocks_of_any_size_give_the_same_reports():
    ship = SEA.sailing(ANNA, 0, (0, 0), seconds=range(4000), name="SØLØVEN")
    log = FileLog("ais")
    batches = list(read_batches(Member("ais", io.BytesIO(text(ship=ship).encode())), log, (0, 0), {}, 1000))
    assert len(batches) > 2 and not log.bad
    assert np.concatenate([batch.reports["latitude"] for batch in batches]).tolist() == ship["latitude"].tolist()


@pytest.mark.parametrize("pack", [gzip.compress, zstd])
def test_an_unfinished_download_gives_its_vessels_but_flags_nothing(tmp_path, pack):
    others = [SEA.sailing(BERTA + k, 0, (0, 50_000 + k), (1, 1), range(3600)) for k in range(4)]
    packed = pack(pd.concat([SHIP, *others]).to_csv().encode())
    found = read(tmp_path, packed[: len(packed) * 3 // 4], [passing(900, 9000)])
    assert_the_ship_crossed(found)
    assert "damaged or unfinished" in found.notes[0] and not found.events["unidentified"].any()


def test_folders_globs_and_lists_read_each_file_once(tmp_path):
    (tmp_path / "2025").mkdir()
    (tmp_path / "2025/a.csv").write_text(text(ship=SHIP[:31]))
    (tmp_path / "b.csv").write_text(text(ship=SHIP[31:]))
    (tmp_path / "c.txt").write_text("Terms of use")
    found = SEA.vessels([tmp_path, f"{tmp_path}/**/*.csv", tmp_path / "b.csv"])
    assert_the_ship_crossed(found)
    assert found.record["rows"] == len(SHIP) and "c.txt" in found.notes[0]


def test_links_and_brackets_in_a_folder_are_taken_as_for_an_archive(tmp_path):
    folder = tmp_path / "ais[1]"
    folder.mkdir()
    (folder / "day.csv").write_text(text(ship=SHIP))
    (folder / "latest.csv").symlink_to("day.csv")
    (folder / "again").symlink_to(".")
    for source in (folder, f"{folder}/*.csv"):
        assert SEA.vessels(source).record["rows"] == len(SHIP)


def test_a_url_is_read_and_its_token_is_never_shown(tmp_path):
    (tmp_path / "day.zip").write_bytes(
        zipped(day=timed("{time:%Y-%m-%d %H:%M:%S}"), large=np.random.default_rng(0).bytes(9000))
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            found = SEA.vessels(f"http://127.0.0.1:{server.server_port}/day.zip?token=hunter2")
            with pytest.raises(CablescaleError, match=r"night\.zip does not exist"):
                SEA.vessels(f"http://127.0.0.1:{server.server_port}/night.zip?token=hunter2")
        finally:
            server.shutdown()
    assert_the_ship_crossed(found)
    assert "day.zip" in str(found.notes) and "hunter2" not in str((found.notes, found.record))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (bytes(range(256)), "no header that is known"),
        (text("id,time,lat,lon,name"), "no column for MMSI among: id, time"),
        (text("mmsi,time (UTC+1),lat,lon,name"), r"no column for time \(UTC\)"),
        (text("mmsi,local time,lat,lon,name"), r"no column for time \(UTC\)"),
        (timed("{time:%Y-%m-%d}"), "no readable time, such as '2025-03-04'"),
        (timed("{time:%Y-%m-%d %H:%M:%S} CET"), "no readable time"),
        (text(ship=SHIP.assign(latitude=6_100_000)), "decimal degrees"),
        (nmea("{sentence}"), "no readable time"),
        (nmea("{epoch} {sentence}").replace(",", ", "), "a damaged sentence"),
        (zipped(day=text())[:-30], "unfinished zip"),
        (SHIP.to_parquet()[:-30], "damaged or unfinished"),
        (SHIP.drop(columns="latitude").to_parquet(), "no column for latitude"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_an_unusable_file_is_refused_before_the_scan(tmp_path, content, message):
    if content is not None:
        (tmp_path / "ais").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(CablescaleError, match=message):
        check_ais(Settings(ais=tmp_path / "ais", route="route.csv"))
