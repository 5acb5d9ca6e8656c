"""The replies that the middleware gives in vLLM's place."""

import json

from tokenbudget.serving.asgi import Message, Receive, Send


class RefusedError(Exception):
    """A request that would escape its budget or its limit if it were passed on."""

    def __init__(self, status: int, message: str) -> None:
        self.status, self.message = status, message

    async def reply(self, scope: Message, receive: Receive, send: Send) -> None:
        error = {"message": self.message, "type": "BadRequestError", "param": None, "code": self.status}
        body = json.dumps({"error": error}).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        await send({"type": "http.response.body", "body": body})
