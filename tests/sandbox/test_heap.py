from ansible_collections.hermetic.disk.plugins.module_utils._sandbox.kvm.heap import Heap
from hypothesis import given
from hypothesis import strategies as st


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 39), st.integers(1, 12)), min_size=20))
def test_is_first_fit_over_a_plain_list_of_pages(steps):
    heap, pages = Heap(100, 40), bytearray(40)
    for allocates, start, length in steps:
        if allocates:
            found = pages.find(bytes(length))
            assert heap.allocate(length) == (None if found < 0 else 100 + found)
            if found >= 0:
                pages[found : found + length] = b"x" * length
        elif heap.holds(100 + start, length):
            heap.release(100 + start, length)
            pages[start : start + length] = bytes(length)
