"""What a report is about."""

from typing import NamedTuple


class Subject(NamedTuple):
    """The words for what was measured, and for a noiseless one of its kind."""

    noun: str
    pure: str

    @classmethod
    def of(cls, process: bool) -> "Subject":
        return cls("process", "unitary process") if process else cls("state", "pure state")
