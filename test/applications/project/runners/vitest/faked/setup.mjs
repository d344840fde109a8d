vi.useFakeTimers();
