#include "test/sim/world/memory_network.h"

#include <algorithm>
#include <cerrno>
#include <deque>

namespace tailorfs::sim {
namespace {

constexpr size_t kSegmentSize = 32 * KiB;
constexpr size_t kWindow = 16 * MiB;
constexpr Duration kSendBuffer = 10ms;  // Of unsent data, at the path's rate.
constexpr Duration kConnectTimeout = 20s;
constexpr Duration kKeepalive = 60s;

Error connection_reset() { return {ECONNRESET, "the connection was closed"}; }

}  // namespace

// One direction of a connection.
struct Pipe {
  struct Segment {
    Bytes data;  // None for the end of the stream.
    Instant arrival;
  };

  void push(Bytes data, Instant arrival) {
    unread += data.size();
    segments.push_back({std::move(data), arrival});
    readable.notify_all();
  }

  void sever() {
    severed = true;
    segments.clear();
    readable.notify_all();
    writable.notify_all();
  }

  std::deque<Segment> segments;
  size_t unread = 0;
  Instant resumes_at;
  bool ended = false;    // The sender has nothing more.
  bool severed = false;  // Nothing more will be read.
  Condition readable;
  Condition writable;
};

class MemoryStream final : public Stream {
 public:
  struct Direction {
    Path::Lane& lane;
    std::shared_ptr<Pipe> pipe;
  };

  MemoryStream(Path& path, Direction in, Direction out, Address local, Address remote)
      : runtime_(path.runtime_),
        shape_(path.shape),
        in_(std::move(in)),
        out_(std::move(out)),
        local_(std::move(local)),
        remote_(std::move(remote)) {}
  ~MemoryStream() override { close(); }

  Task<Result<size_t>> read(std::span<char> into) override {
    Pipe& pipe = *in_.pipe;
    while (!pipe.severed) {
      if (pipe.segments.empty() || in_.lane.held) {
        co_await pipe.readable.wait();
        continue;
      }
      const Duration wait = std::max(pipe.segments.front().arrival, pipe.resumes_at) - runtime_.now();
      if (wait > 0s) {
        co_await runtime_.sleep(wait);
        continue;
      }
      if (pipe.segments.front().data.empty()) break;
      co_return take(runtime_.one_in(8) ? into.first(1 + runtime_.below(std::min<size_t>(into.size(), 200))) : into);
    }
    co_return connection_reset();
  }

  Task<Result<void>> write(std::span<const Bytes> pieces) override {
    Pipe& pipe = *out_.pipe;
    while (pipe.unread > kWindow && !pipe.severed && !pipe.ended) co_await pipe.writable.wait();
    if (in_.pipe->severed || pipe.ended) co_return connection_reset();
    const Duration delay = shape_.round_trip / 2 + runtime_.up_to(shape_.jitter);
    const auto largest = std::ranges::max_element(pieces, {}, &Bytes::size);
    for (const Bytes& original : pieces) {
      const Bytes piece = out_.lane.garbles && &original == &*largest ? garbled(original) : original;
      for (size_t at = 0; at < piece.size(); at += kSegmentSize) send(piece.slice(at, kSegmentSize), delay);
    }
    const Duration backlog = out_.lane.free_at - runtime_.now() - kSendBuffer;
    if (backlog > 0s) co_await runtime_.sleep(backlog);
    co_return {};
  }

  // As with TCP, what was written before still arrives.
  void close() override {
    in_.pipe->sever();
    if (!std::exchange(out_.pipe->ended, true)) send(Bytes(), shape_.round_trip / 2);
    out_.pipe->writable.notify_all();
  }

  Address local_address() const override { return local_; }
  Address remote_address() const override { return remote_; }

 private:
  Bytes garbled(const Bytes& data) {
    std::string text(data.view());
    if (!text.empty()) text[runtime_.below(text.size())] ^= 0x10;
    return Bytes(std::move(text));
  }

  void send(Bytes data, Duration delay) {
    Path::Lane& lane = out_.lane;
    lane.free_at = std::max(lane.free_at, runtime_.now());
    if (shape_.bits_per_second > 0) lane.free_at += Duration(data.size() * 8'000'000'000 / shape_.bits_per_second);
    lane.bytes += data.size();
    if (!out_.pipe->severed) out_.pipe->push(std::move(data), lane.free_at + delay);
  }

  size_t take(std::span<char> into) {
    Pipe& pipe = *in_.pipe;
    size_t size = 0;
    while (size < into.size() && !pipe.segments.empty()) {
      auto& [data, arrival] = pipe.segments.front();
      if (data.empty() || arrival > runtime_.now()) break;
      const size_t copied = data.view().copy(into.data() + size, into.size() - size);
      size += copied;
      data = data.slice(copied);
      if (data.empty()) pipe.segments.pop_front();
    }
    pipe.unread -= size;
    pipe.writable.notify_all();
    return size;
  }

  VirtualRuntime& runtime_;
  const PathShape& shape_;
  Direction in_;
  Direction out_;
  Address local_;
  Address remote_;
};

void Path::cut(Cut how) {
  if (how != Cut::reset) {
    lanes_[kDown].held = true;
    if (how == Cut::silent) lanes_[kUp].held = true;
    return;
  }
  refusing_ = true;
  for (Lane& lane : lanes_) {
    for (const auto& weak : std::exchange(lane.pipes, {})) {
      if (const auto pipe = weak.lock()) pipe->sever();
    }
  }
}

void Path::restore() {
  refusing_ = false;
  for (Lane& lane : lanes_) {
    if (!std::exchange(lane.held, false)) continue;
    for (const auto& weak : lane.pipes) {
      if (const auto pipe = weak.lock()) {
        pipe->resumes_at = runtime_.now() + runtime_.up_to(shape.retransmission);
        pipe->readable.notify_all();
      }
    }
  }
}

std::shared_ptr<Pipe> Path::new_pipe(size_t lane) {
  auto& pipes = lanes_.at(lane).pipes;
  std::erase_if(pipes, [](const auto& weak) { return weak.expired(); });
  auto pipe = std::make_shared<Pipe>();
  pipes.push_back(pipe);
  return pipe;
}

void Path::silence_sender(size_t lane) {
  for (const auto& weak : lanes_.at(lane).pipes) {
    const auto pipe = weak.lock();
    if (!pipe) continue;
    const Instant last = lanes_.at(lane).held ? Instant() : runtime_.now() + runtime_.up_to(shape.round_trip / 2);
    while (!pipe->segments.empty() && std::max(pipe->segments.back().arrival, pipe->resumes_at) > last) {
      pipe->unread -= pipe->segments.back().data.size();
      pipe->segments.pop_back();
    }
    pipe->ended = true;
    pipe->push(Bytes(), runtime_.now() + runtime_.up_to(runtime_.one_in(4) ? kKeepalive : 2s));
  }
}

class MemoryNetwork::Host final : public Network {
 public:
  Host(MemoryNetwork& network, std::string name) : network_(network), name_(std::move(name)) {}

  Task<Result<std::unique_ptr<Stream>>> connect(Address to, SourcePort /*source*/) override {
    return network_.connect(name_, std::move(to));
  }
  Result<std::unique_ptr<Listener>> listen(const Address& at) override { return network_.listen({name_, at.port}); }

 private:
  MemoryNetwork& network_;
  std::string name_;
};

class MemoryNetwork::Port final : public Listener {
 public:
  Port(MemoryNetwork& network, Address address) : network_(network), address_(std::move(address)) {
    network_.ports_[address_.to_string()] = this;
  }
  ~Port() override { network_.ports_.erase(address_.to_string()); }

  Task<std::unique_ptr<Stream>> accept() override {
    while (backlog_.empty()) co_await arrived_.wait();
    std::unique_ptr<Stream> stream = std::move(backlog_.front());
    backlog_.pop_front();
    co_return stream;
  }
  Address address() const override { return address_; }

  void offer(std::unique_ptr<Stream> stream) {
    backlog_.push_back(std::move(stream));
    arrived_.notify_all();
  }

 private:
  MemoryNetwork& network_;
  Address address_;
  std::deque<std::unique_ptr<Stream>> backlog_;
  Condition arrived_;
};

MemoryNetwork::MemoryNetwork(VirtualRuntime& runtime, PathShape shape) : runtime_(runtime), shape_(shape) {}

MemoryNetwork::~MemoryNetwork() = default;

Network& MemoryNetwork::host(const std::string& name) {
  auto& host = hosts_[name];
  if (!host) host = std::make_unique<Host>(*this, name);
  return *host;
}

Path& MemoryNetwork::path(const std::string& from, const std::string& to) {
  return paths_.try_emplace({from, to}, runtime_, shape_).first->second;
}

void MemoryNetwork::power_off(const std::string& name) {
  for (auto& [ends, path] : paths_) {
    if (ends.first == name) path.silence_sender(Path::kUp);
    if (ends.second == name) path.silence_sender(Path::kDown);
  }
}

Task<Result<std::unique_ptr<Stream>>> MemoryNetwork::connect(std::string from, Address to) {
  Path& way = path(from, to.host);
  const Instant deadline = runtime_.now() + kConnectTimeout;
  co_await runtime_.sleep(way.shape.round_trip);
  while (way.lanes_[Path::kDown].held) {
    if (runtime_.now() >= deadline) co_return system_error("cannot connect to " + to.to_string(), ETIMEDOUT);
    co_await runtime_.sleep(1s);
  }
  const auto port = ports_.find(to.to_string());
  if (way.refusing_ || port == ports_.end())
    co_return system_error("cannot connect to " + to.to_string(), ECONNREFUSED);

  ++way.connections_;
  const Address local{from, next_port_++};
  const MemoryStream::Direction up{way.lanes_[Path::kUp], way.new_pipe(Path::kUp)};
  const MemoryStream::Direction down{way.lanes_[Path::kDown], way.new_pipe(Path::kDown)};
  port->second->offer(std::make_unique<MemoryStream>(way, up, down, to, local));
  co_return std::unique_ptr<Stream>(std::make_unique<MemoryStream>(way, down, up, local, to));
}

Result<std::unique_ptr<Listener>> MemoryNetwork::listen(Address at) {
  if (at.port == 0) at.port = next_port_++;
  if (ports_.contains(at.to_string())) return system_error("cannot listen on " + at.to_string(), EADDRINUSE);
  return std::unique_ptr<Listener>(std::make_unique<Port>(*this, std::move(at)));
}

}  // namespace tailorfs::sim
