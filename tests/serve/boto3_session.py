"""Stores the directory `tree` through boto3, or checks what was stored.

Usage: boto3_session.py store|check URL CERTIFICATE
"""

import io
import ssl
import sys
import urllib.request
from pathlib import Path

import boto3
from botocore.config import Config

BUCKET = "files"
ODD_KEY = " a\r\n\t<&>+%20 "

step, url, certificate = sys.argv[1:]
config = Config(signature_version="s3v4", retries={"max_attempts": 10, "mode": "standard"})
s3 = boto3.client("s3", endpoint_url=url, verify=certificate, region_name="us-east-1", config=config)
files = {str(path): path.read_bytes() for path in Path("tree").rglob("*") if path.is_file()}


def store() -> None:
    s3.create_bucket(Bucket=BUCKET)
    for key in sorted(files, key=lambda key: -len(files[key])):
        s3.upload_file(key, BUCKET, key, ExtraArgs={"Metadata": {"origin": "boto3"}})
        s3.copy({"Bucket": BUCKET, "Key": key}, BUCKET, "copy/" + key)
    s3.put_object(Bucket=BUCKET, Key=ODD_KEY, Body=b"odd")
    deleted = s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": ODD_KEY}]})
    assert deleted["Deleted"] == [{"Key": ODD_KEY}], deleted


def check() -> None:
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, PaginationConfig={"PageSize": 5})
    listed = [item["Key"] for page in pages for item in page["Contents"]]
    assert listed == sorted([*files, *("copy/" + key for key in files)]), listed
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}),
        urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=certificate)),
    )
    for key, contents in files.items():
        reply = s3.get_object(Bucket=BUCKET, Key=key)
        assert reply["Body"].read() == contents, key
        assert reply["Metadata"] == {"origin": "boto3"} and "ChecksumCRC32" in reply, reply
        copy = io.BytesIO()
        s3.download_fileobj(BUCKET, "copy/" + key, copy)
        assert copy.getvalue() == contents, key
        link = s3.generate_presigned_url("get_object", Params={"Bucket": BUCKET, "Key": key})
        assert opener.open(link).read() == contents, key


{"store": store, "check": check}[step]()
