import http.client

import pytest

from upl_dist._base.errors import UplError
from upl_dist._launching.placement import Host, list_addresses, place_workers


def host(number, named="", outward="eth0", cores=(0, 1)):
    interfaces = {"lo": ["127.0.0.1"], "eth0": [f"10.0.0.{number}"], "ib0": [f"10.1.0.{number}"]}
    return Host(f"node{number}", str(number), list(cores), interfaces, named, outward)


def test_ranks_that_are_dealt_round_uneven_hosts_get_horovods_local_and_cross_ranks():
    placements = place_workers(
        [host(1), host(2, "ib0"), host(1), host(1, cores=[2]), host(2, "ib0")]
    )
    assert [(s.local_rank, s.local_size) for s in placements] == [
        (0, 3),
        (0, 2),
        (1, 3),
        (2, 3),
        (1, 2),
    ]
    assert [(s.cross_rank, s.cross_size) for s in placements] == [
        (0, 2),
        (1, 2),
        (0, 2),
        (0, 1),
        (1, 2),
    ]
    assert [placement.sharers for placement in placements] == [2, 2, 2, 1, 2]
    assert [placement.address for placement in placements[:2]] == ["10.0.0.1", "10.1.0.2"]


def test_only_a_group_on_one_host_uses_or_admits_loopback():
    together, apart = [host(1), host(1)], [host(1), host(2)]
    assert {placement.address for placement in place_workers(together)} == {"127.0.0.1"}
    assert list_addresses(apart, place_workers(apart)) == {
        "10.0.0.1",
        "10.1.0.1",
        "10.0.0.2",
        "10.1.0.2",
    }


@pytest.mark.parametrize(
    ("second", "said"),
    [
        (host(2, "eth9"), "has no interface 'eth9'"),
        (host(2, "lo"), "other hosts cannot reach"),
        (host(2, outward=""), "cannot tell which interface"),
    ],
)
def test_a_host_without_a_way_to_the_others_lists_its_interfaces(second, said):
    with pytest.raises(UplError, match=f"Worker 1 on node2 .*{said}.*IFACE.* ib0 .10.1.0.2"):
        place_workers([host(1), second])


def test_the_server_answers_the_group_alone_on_one_address_and_then_closes():
    from upl_dist._launching.rendezvous_server import serve

    def ask(source, method="GET"):
        connection = http.client.HTTPConnection("127.0.0.2", server.port, 10, (source, 0))
        try:
            connection.request(method, "/global/0", b"" if method == "PUT" else None)
            return connection.getresponse().status
        finally:
            connection.close()

    with serve("127.0.0.2", {"127.0.0.3"}) as server:
        with pytest.raises(ConnectionError):
            ask("127.0.0.4", "PUT")
        assert [ask("127.0.0.3", way) for way in ("GET", "PUT", "GET", "HEAD")] == [
            404,
            200,
            200,
            405,
        ]
        assert server.socket.getsockname()[0] == "127.0.0.2"
    with pytest.raises(ConnectionRefusedError):
        ask("127.0.0.3")
