"""How a saved model gets back the code that its file lacks."""

from typing import ClassVar, Self

from jaxid.base.node import Node


class Storage(Node):
    """Only a `storable` family that holds a user's functions needs to say anything here."""

    # The fields that hold a user's own functions, which a saved file lacks; and those that a
    # model must share with a saved one to supply them.
    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()
    _nested: ClassVar[str | None] = None  # a field that holds another model

    def like(self, stored: "Storage") -> Self:
        """This model, with the parameters that it would have for the data of a saved one."""
        return self
