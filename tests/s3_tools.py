"""S3 clients and servers for the tests, all on loopback."""

import contextlib
import os
import subprocess

import boto3
import botocore.config
import botocore.exceptions
import pytest
from benchmarks.systems.gateway import ACCESS_KEY, SECRET_KEY


def s3_client(url, key=ACCESS_KEY, secret=SECRET_KEY, verify=None, **settings):
    settings = {"signature_version": "s3v4", "retries": {"total_max_attempts": 1}} | settings
    return boto3.session.Session().client(
        "s3",
        endpoint_url=url,
        aws_access_key_id=key,
        aws_secret_access_key=secret,
        region_name="us-east-1",
        verify=verify,
        config=botocore.config.Config(proxies={}, **settings),
    )


@contextlib.contextmanager
def refused(code):
    with pytest.raises(botocore.exceptions.ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code


def keys_in(s3, bucket, prefix=""):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
    return [item["Key"] for page in pages for item in page.get("Contents", [])]


def rclone(url, *words):
    settings = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": url}
    settings |= {"ACCESS_KEY_ID": ACCESS_KEY, "SECRET_ACCESS_KEY": SECRET_KEY}
    environment = {f"RCLONE_CONFIG_KFS_{name}": value for name, value in settings.items()}
    command = ["rclone", "--config", os.devnull, "--retries=1", *words]
    environment |= {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true"}
    return subprocess.check_output(command, env=environment, text=True)
