"""Tell a bucket that is missing from one that holds nothing of the kind: s3fs lists both as empty."""

import glob

from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError


def require_bucket(location: Location) -> None:
    """Raise if the location is on S3, and the server says that it has no such bucket."""
    if not location.is_s3:
        return
    bucket, _, _ = location.files.split_path(location.path)
    if not bucket or glob.has_magic(bucket):
        return
    try:
        location.request(lambda: location.files.call_s3("head_bucket", Bucket=bucket))
    except FileNotFoundError:
        raise CablescaleError(
            f"Cannot read {location}: the bucket {bucket} does not exist. "
            "Check its name and, if it is not on AWS, that AWS_ENDPOINT_URL names its server."
        ) from None
    except PermissionError:  # it exists, but the credentials reach only a part of it
        return
