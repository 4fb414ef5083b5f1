// The calls of the CUDA runtime that CuPy makes. It follows driver.c in one library.
// All work is done when its call returns, so streams and events have nothing to wait for.
#include <malloc.h>

enum { NO_MEMORY = 2, INVALID_DEVICE = 101, ALIGNMENT = 512, FILL = -1 };

// `direction` is a cudaMemcpyKind; or FILL, and then `source` is the value of each byte.
int (*on_copy)(void* target, const void* source, size_t bytes, int direction);

// What every call does that has only to succeed.
int succeed(void) { return SUCCESS; }

// The runtime opens the device at the first call that needs it.
static void open_device(void) {
    if (!depth) cuCtxPushCurrent(&primary_context);
}

int mock_cudaGetDevice(int* device) { GIVE(device, 0); }
int mock_cudaGetDeviceCount(int* count) { return cuDeviceGetCount(count); }
int mock_cudaDriverGetVersion(int* version) { return cuDriverGetVersion(version); }
int mock_cudaDeviceGetAttribute(int* value, int attribute, int device) { return cuDeviceGetAttribute(value, attribute, device); }

int mock_cudaSetDevice(int device) {
    open_device();
    return device ? INVALID_DEVICE : SUCCESS;
}

// ---- Memory ----

int mock_cudaMemGetInfo(size_t* free_bytes, size_t* all_bytes) {
    open_device();
    return cuMemGetInfo(free_bytes, all_bytes);
}

int mock_cudaMalloc(void** memory, size_t bytes) {
    open_device();
    if (used_bytes + bytes > total_bytes || posix_memalign(memory, ALIGNMENT, bytes)) return NO_MEMORY;
    used_bytes += malloc_usable_size(*memory);
    return SUCCESS;
}

int mock_cudaFree(void* memory) {
    open_device();
    used_bytes -= malloc_usable_size(memory);
    free(memory);
    return SUCCESS;
}

int mock_cudaHostAlloc(void** memory, size_t bytes, unsigned flags) {
    return posix_memalign(memory, ALIGNMENT, bytes) ? NO_MEMORY : SUCCESS;
}

int mock_cudaFreeHost(void* memory) {
    free(memory);
    return SUCCESS;
}

int mock_cudaMemcpy(void* target, const void* source, size_t bytes, int direction) {
    open_device();
    return on_copy(target, source, bytes, direction);
}

int mock_cudaMemset(void* target, int value, size_t bytes) { return mock_cudaMemcpy(target, (void*)(size_t)value, bytes, FILL); }
int mock_cudaMemcpyAsync(void* target, const void* source, size_t bytes, int direction) __attribute__((alias("mock_cudaMemcpy")));
int mock_cudaMemsetAsync(void* target, int value, size_t bytes) __attribute__((alias("mock_cudaMemset")));

// It is asked only of the host's own arrays, which are not pinned.
int mock_cudaPointerGetAttributes(int* memory_type, const void* memory) { GIVE(memory_type, 0); }

// ---- Streams and events ----

static int create(Handle* handle) {
    static size_t count;
    open_device();
    GIVE(handle, (Handle)(ALIGNMENT * ++count));
}

int mock_cudaStreamCreate(Handle* stream) { return create(stream); }
int mock_cudaStreamCreateWithFlags(Handle* stream) { return create(stream); }
int mock_cudaStreamCreateWithPriority(Handle* stream) { return create(stream); }
int mock_cudaStreamIsCapturing(Handle stream, int* status) { GIVE(status, 0); }
int mock_cudaEventCreate(Handle* event) { return create(event); }
int mock_cudaEventCreateWithFlags(Handle* event) { return create(event); }
