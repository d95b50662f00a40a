"""All that a person is shown before they answer. Each version is stored, so that their consent can name it."""

import hashlib
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from shared.options import Options

Text = Annotated[str, Field(min_length=1, max_length=2000)]


class Texts(Options):
    """The page's wording. {keep} stands for the keep probability in percent, and {days} for the retention period."""

    language: str = Field("en", pattern=r"^[A-Za-z]{2,3}(-[A-Za-z0-9]{2,8})*$")
    direction: Literal["ltr", "rtl"] = "ltr"
    labels: dict[str, Text] = Field({}, description="What to show for each level, if not its name.")
    title: Text = "One voluntary question"
    question: Text = "Which of these describes you?"
    decline: Text = "Prefer not to say"
    explanation: Text = "What happens to your answer"
    randomized: Text = (
        "Before anything is sent, your device draws lots. {keep} times in 100 it sends your answer, and otherwise it "
        "sends one of the others. Nobody is told which happened, so nobody can be sure what you chose."
    )
    not_randomized: Text = "Your answer is sent just as you give it."
    use: Text = (
        "What is sent goes to a separate service, which uses it only for statistics on groups. It is not passed to "
        "your insurer, and it does not set your own price."
    )
    retention: Text = "It is erased after {days} days."
    rights: Text = "You can respond once. You can withdraw at any time, with the same link."
    consent: Text = "By sending an answer, you consent to this use."
    send: Text = "Send"
    choose: Text = "Choose one option first."
    failed: Text = "That did not get through. Please check your connection, and press the button again."
    elsewhere: Text = (
        "An answer was begun in another browser, so nothing was sent from this one. Open the link there to finish."
    )
    thanks: Text = "Thank you. Your response has been received."
    closed: Text = "There is already a response for you, so there is nothing more to fill in."
    expired: Text = "This link can no longer be used to answer."
    withdrawal: Text = "Withdrawing erases anything that is stored for you. You cannot answer again afterwards."
    withdraw: Text = "Withdraw my answer"
    withdrawn: Text = "Nothing of your answer is stored any more."
    no_script: Text = (
        "This page needs JavaScript. It protects your answer on your own device before anything is sent, and cannot "
        "go on without that."
    )


class Notice(BaseModel):
    # Who is asking, and why.
    text: str
    texts: Texts
    # In the order in which they are shown.
    levels: list[str]
    keep_probability: float
    retention_days: float | None

    @property
    def version(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]


def blob_name(set_id: str, version: str) -> str:
    return f"sets/{set_id}/notices/{version}"
