from hypothesis import given
from hypothesis import strategies as st
from torch.distributed import HashStore

from autodrop.ending.agreement import StoreAgreement


@given(st.lists(st.tuples(st.integers(0, 2), st.none() | st.integers(0, 3)), max_size=40))
def test_in_any_order_of_turns_all_ranks_hear_all_notices_at_the_same_ones(turns):
    store = HashStore()
    ranks, heard = [StoreAgreement(store, "key") for _ in range(3)], [[], [], []]
    for rank, notice in turns:
        heard[rank].append(ranks[rank].take_turn(None if notice is None else [notice]))
    for rank in range(3):
        heard[rank] += [ranks[rank].take_turn(None) for _ in range(len(heard[rank]), 82)]
    assert heard[0] == heard[1] == heard[2]
    assert {notice for turn in heard[0] for (notice,) in turn} == {notice for _, notice in turns} - {None}
