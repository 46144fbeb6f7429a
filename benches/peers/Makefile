# The C and C++ peers, as one shared library for ctypes.

OUT := ../../build/peers
PACKAGES := libceres-dev libnlopt-dev libcminpack-dev
FAST := -O3 -march=native -ffast-math -mprefer-vector-width=512 -DNDEBUG -fPIC -Wall
INCLUDES := -isystem /usr/include/eigen3 -isystem /usr/include/cminpack-1

# Linked without -ffast-math, which would turn on flush-to-zero in any process that loads it.
$(OUT)/libpeers.so: $(OUT)/peaks.o $(OUT)/slsqp.o $(OUT)/shapes.o
	$(CXX) -shared -o $@ $^ -lcminpack -lnlopt -lm

$(OUT)/peaks.o: peaks.cc fast.h Makefile | $(OUT)
	$(CXX) -std=c++17 $(FAST) -Wno-maybe-uninitialized $(INCLUDES) -c -o $@ $<

$(OUT)/%.o: %.c fast.h multistart.h Makefile | $(OUT)
	$(CC) $(FAST) -c -o $@ $<

$(OUT):
	mkdir -p $@

.PHONY: packages
packages:
	@if [ "$$(dpkg-query -W -f='$${db:Status-Status}\n' $(PACKAGES) 2>/dev/null | grep -cx installed)" \
		-lt $(words $(PACKAGES)) ]; then \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); \
		$$sudo apt-get update && $$sudo apt-get install --yes g++ $(PACKAGES); \
	fi
