"""What a dataset reads from."""

from kestrelfs._archive import Archive
from kestrelfs._filesystem import FileSystem

Source = FileSystem | Archive
