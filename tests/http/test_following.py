from tidings.testing import eventually
from tidings_protocol.following import social

FOLLOW = "/v1/following/alice"


async def test_following_by_hand_fills_the_feed(http, alice, bob):
    for path in ("first", "second"):
        await alice.put(path, path)
    channel = (await http(bob, "PUT", FOLLOW)).json
    assert (channel["publisher"], channel["by_hand"]) == (alice.id, True)
    await alice.put("third", "third")

    async def feed(query=""):
        reply = await http(bob, "GET", f"/v1/feed{query}", token=True)
        return [item["path"] for item in reply.json["items"]]

    async def filled():
        return await feed() == ["third", "second", "first"]

    await eventually(filled)
    assert await feed("?limit=1") == ["third"]
    assert (await http(bob, "DELETE", FOLLOW)).status == 204
    assert await feed() == (await bob.status()).following == []
    (await http(bob, "DELETE", FOLLOW)).problem(404, "missing")


async def test_following_is_refused_for_oneself_and_past_the_limit(http, alice, bob, monkeypatch):
    (await http(alice, "PUT", FOLLOW)).problem(400, "bad-request")
    monkeypatch.setattr(social, "MAX_BY_HAND", 0)
    (await http(bob, "PUT", FOLLOW)).problem(503, "overloaded")


async def test_only_the_token_shows_what_a_peer_reads(http, overlay):
    author, _, reader = await overlay.start(
        ["author", "between", "reader"], "chain", social="score", public_reads=True
    )
    await author.put("page", "x")
    await reader.get("author/page")
    for target in ("/v1/status", "/metrics", "/v1/copies"):
        assert author.id.encode() in (await http(reader, "GET", target, token=True)).body
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            assert author.id.encode() not in (await http(reader, "GET", target, **headers)).body
    (await http(reader, "GET", "/v1/feed")).problem(401, "unauthorized")

    await reader.follow("author")
    status = (await http(reader, "GET", "/v1/status")).json
    assert (status["following"], status["social"]) == ([author.id], None)
