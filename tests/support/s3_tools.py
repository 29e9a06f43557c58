"""S3 clients and servers for the tests, all on loopback."""

import contextlib
import http.client
import os
import subprocess
import urllib.parse

import boto3
import botocore.auth
import botocore.awsrequest
import botocore.config
import botocore.credentials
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
        yield caught
    assert caught.value.response["Error"]["Code"] == code


def send(method, url, body=None, headers=None):
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    connection.request(method, url.removeprefix(f"http://{parts.netloc}"), body, headers or {})
    response = connection.getresponse()
    return response.status, response.read()


def presign(method, url):
    """Signs a URL with whatever parameters it has."""
    request = botocore.awsrequest.AWSRequest(method, url)
    key = botocore.credentials.Credentials(ACCESS_KEY, SECRET_KEY)
    botocore.auth.S3SigV4QueryAuth(key, "s3", "us-east-1").add_auth(request)
    return request.url


def start_upload(s3, *bodies, bucket="data", key="k"):
    """Gives the arguments that name the upload, and those that complete it."""
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    parts = [
        {"PartNumber": n, "ETag": s3.upload_part(**upload, PartNumber=n, Body=body)["ETag"]}
        for n, body in enumerate(bodies, 1)
    ]
    return upload, upload | {"MultipartUpload": {"Parts": parts}}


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
