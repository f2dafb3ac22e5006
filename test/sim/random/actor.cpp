#include "test/sim/random/actor.h"

#include "common/base/log.h"
#include "rpc/fs/listing.h"
#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs::sim {
namespace {

constexpr uint64_t kCells = Playground::kCells;

Fact name_fact(uint64_t folder, uint64_t name) { return {Fact::Kind::name, folder, name}; }

std::string path_of(const Fact& name) {
  return Playground::folder_name(name.subject) + "/" + Playground::file_name(name.index);
}

template <class Args>
std::string describe_call(Playground& playground, const Args& args) {
  std::string text(nfs::procedure_name(nfs::procedure_of(args)));
  for_each_handle(args, [&](const Handle& file) { text += fmt::format(" file {}", playground.number_of(file)); });
  for_each_name(args, [&](const Handle& /*directory*/, const std::string& name) { text += " " + name; });
  if constexpr (requires { args.offset; }) text += fmt::format(" from cell {}", args.offset / playground.cell_size());
  return text;
}

}  // namespace

template <class Args>
Task<typename Args::Reply> Actor::call(Args args, Status excusable) {
  const std::string what = fmt::format("client {}: {}", client_, describe_call(playground_, args));
  runtime().trace(what);
  const Caller caller{kOwner};
  const Instant began = runtime().now();
  auto reply = co_await playground_.world().client(client_).mount().call(caller, args);
  if (reply.status == Status::timed_out) {
    runtime().trace(what + " timed out");
    ++time_outs_;
    if (!std::exchange(is_stepping_, false)) co_return co_await call(args, excusable);
    step_ended_.notify_all();
    Condition never;
    co_await never.wait();
  }
  look_ = {client_, began, runtime().now()};
  if (log::enabled(log::Level::debug)) runtime().trace(what + " gave " + (reply.ok() ? "ok" : describe(reply.status)));
  // Delayed changes to a file that is gone are lost, or wait for room in the conflicts folder, and an error says so.
  const bool tells_of_loss =
      playground_.writes_back(client_) && (reply.status == Status::io || reply.status == Status::no_space);
  if (tells_of_loss && excusable == Status::stale) reply.status = Status::stale;
  const bool moves_lost_file = tells_of_loss && OneOf<Args, RenameArgs>;
  if (!reply.ok() && reply.status != excusable && !moves_lost_file)
    runtime().fail(what + " failed: " + describe(reply.status));
  if constexpr (requires { args.file; }) {
    if (reply.status == Status::stale) playground_.saw_stale(playground_.number_of(args.file));
  }
  playground_.note_flush(client_);
  // So that the next call begins strictly later.
  co_await runtime().sleep(1us);
  co_return reply;
}

Look Actor::look_at(const Handle& file) const {
  Look look = look_;
  if (const auto found = opened_.find(file); found != opened_.end()) look.opened = found->second;
  return look;
}

Look Actor::authoritative_look() const { return {client_, look_.began, look_.ended, look_.began, true}; }

void Actor::saw_attributes(const Handle& file, const std::optional<Attributes>& attributes) {
  if (attributes && attributes->type == FileType::regular) {
    playground_.saw_size(playground_.number_of(file), attributes->size, look_at(file));
  }
}

Update& Actor::begin_update(std::vector<Effect> effects) {
  return playground_.history().updates.emplace_back(client_, std::move(effects), Update::Outcome::unknown,
                                                    runtime().now());
}

void Actor::end_stable_update(Update& update, const Reply& reply) {
  update.outcome = reply.ok() ? Update::Outcome::acknowledged : Update::Outcome::refused;
  update.ended = update.stable_at = look_.ended;
}

Task<void> Actor::open(Handle file) {
  const GetattrArgs args{file};
  const FileReply reply = co_await call(args, Status::stale);
  if (!reply.ok()) co_return;
  opened_[file] = look_.began;
  saw_attributes(file, reply.attributes);
}

Task<void> Actor::look_up(Fact name) {
  const LookupArgs args{folders_[name.subject], Playground::file_name(name.index)};
  const LookupReply reply = co_await call(args, Status::no_entry);
  look_.opened = look_.began;
  playground_.saw_name(name, reply.ok() ? playground_.number_of(reply.file) : kNothing, look_);
  files_.erase(name);
  if (!reply.ok()) co_return;
  files_[name] = reply.file;
  opened_[reply.file] = look_.began;
  saw_attributes(reply.file, reply.attributes);
}

Task<void> Actor::list(uint64_t folder) {
  ReaddirArgs args{
      .directory = folders_[folder], .max_bytes = runtime().one_of({500U, 8192U}), .plus = runtime().one_in(2)};
  const Instant began = runtime().now();
  std::map<std::string, Value> found;
  for (bool eof = false; !eof;) {
    const ReaddirReply reply = co_await call(args, Status::ok);
    for (const DirectoryEntry& entry : reply.entries) {
      args.cookie = entry.cookie;
      if (is_dot_or_dot_dot(entry.name)) continue;
      if (found.contains(entry.name)) runtime().fail("a listing repeats " + entry.name);
      found[entry.name] = entry.file ? playground_.number_of(*entry.file) : kSomething;
      if (entry.file) saw_attributes(*entry.file, entry.attributes);
    }
    args.verifier = reply.verifier;
    eof = reply.eof;
  }
  Look look = look_at(args.directory);
  look.began = began;
  for (uint64_t name = 0; name < Playground::kNames; ++name) {
    const auto entry = found.extract(Playground::file_name(name));
    playground_.saw_name(name_fact(folder, name), entry ? entry.mapped() : kNothing, look);
  }
  if (!found.empty()) runtime().fail("a listing invents " + found.begin()->first);
}

Task<void> Actor::read(Handle file, uint64_t first, uint64_t count) {
  const ReadArgs args{file, first * playground_.cell_size(), static_cast<uint32_t>(count * playground_.cell_size())};
  const ReadReply reply = co_await call(args, Status::stale);
  if (!reply.ok()) co_return;
  const size_t size = reply.data.size();
  if (size > args.count || (size < args.count && !reply.eof)) runtime().fail("a READ has the wrong length");
  playground_.saw_cells(playground_.number_of(file), first, count, reply.data.view(), look_at(file));
  saw_attributes(file, reply.attributes);
}

Task<void> Actor::write(Handle file, uint64_t first, uint64_t count, Stability stability) {
  const Value number = playground_.number_of(file);
  const Value value = playground_.new_value();
  std::vector<Effect> effects;
  for (uint64_t cell = 0; cell < first + count; ++cell) {
    effects.push_back({{Fact::Kind::extent, number, cell}, 1});
    if (cell >= first) effects.push_back({{Fact::Kind::content, number, cell}, value});
  }
  Update& update = begin_update(std::move(effects));

  update.may_be_delayed = playground_.writes_back(client_);

  WriteArgs args{file, first * playground_.cell_size(), stability, playground_.cells_of(value, count)};
  std::set<Verifier> verifiers;  // Of the parts that are not stable yet.
  while (!args.data.empty()) {
    const WriteReply reply = co_await call(args, Status::stale);
    if (!reply.ok()) co_return;  // Some of it may have been written.
    if (reply.stability < stability) runtime().fail("a WRITE was less stable than asked for");
    if (reply.stability == Stability::unstable) verifiers.insert(reply.verifier);
    args.offset += reply.count;
    args.data = args.data.slice(reply.count);
  }
  update.outcome = Update::Outcome::acknowledged;
  update.ended = look_.ended;
  if (verifiers.empty()) update.stable_at = look_.ended;
  if (verifiers.size() == 1) uncommitted_[file].push_back({&update, *verifiers.begin()});
}

Task<void> Actor::commit(Handle file) {
  const CommitArgs args{file};
  const CommitReply reply = co_await call(args, Status::stale);
  for (const auto& [update, verifier] : uncommitted_[file]) {
    if (reply.ok() && verifier == reply.verifier) update->stable_at = look_.ended;
  }
  uncommitted_.erase(file);
}

Task<void> Actor::truncate(Handle file, uint64_t cells) {
  const Value number = playground_.number_of(file);
  std::vector<Effect> effects;
  for (uint64_t cell = 0; cell < kCells; ++cell) {
    effects.push_back({{Fact::Kind::extent, number, cell}, cell < cells ? 1 : kNothing});
    if (cell >= cells) effects.push_back({{Fact::Kind::content, number, cell}, kNothing});
  }
  Update& update = begin_update(std::move(effects));
  const SetattrArgs args{file, {.size = cells * playground_.cell_size()}};
  const SetattrReply reply = co_await call(args, Status::stale);
  if (reply.ok()) end_stable_update(update, reply);  // Otherwise the file may have gone only after the change.
}

Task<void> Actor::create(Fact name) {
  CreateArgs args{folders_[name.subject], Playground::file_name(name.index), FileType::regular, {.mode = 0644}};
  if (runtime().one_in(3)) {
    args.attributes = {};
    args.mode = CreateMode::exclusive;
    args.verifier = Verifier{runtime().random()};
  }
  Update& update = begin_update({{name, kSomething}});
  const CreateReply reply = co_await call(args, Status::exists);
  end_stable_update(update, reply);
  if (!reply.ok()) {
    playground_.saw_name(name, kSomething, look_at(args.directory));
    co_return;
  }
  playground_.saw_name(name, kNothing, authoritative_look());
  files_[name] = reply.file.value();
  update.effects[0].value = playground_.number_of(*reply.file);
  playground_.saw_created(update.effects[0].value);
}

Task<void> Actor::remove(Fact name) {
  const RemoveArgs args{folders_[name.subject], Playground::file_name(name.index)};
  Update& update = begin_update({{name, kNothing}});
  const RemoveReply reply = co_await call(args, Status::no_entry);
  end_stable_update(update, reply);
  playground_.saw_name(name, reply.ok() ? kSomething : kNothing,
                       reply.ok() ? authoritative_look() : look_at(args.directory));
}

Task<void> Actor::rename(Fact from, Fact to) {
  if (from == to) co_return;
  const RenameArgs args{folders_[from.subject], Playground::file_name(from.index), folders_[to.subject],
                        Playground::file_name(to.index)};
  Update& update = begin_update({{from, kNothing}, {to, kSomething, from}});
  const RenameReply reply = co_await call(args, Status::no_entry);
  end_stable_update(update, reply);
  if (!reply.ok() && reply.status != Status::no_entry) co_return;
  playground_.saw_name(from, reply.ok() ? kSomething : kNothing,
                       reply.ok() ? authoritative_look() : look_at(args.from_directory));
}

Task<void> Actor::settle_in(bool creator) {
  const Handle root = co_await playground_.world().client(client_).mount().root();
  for (uint64_t folder = 0; folder < Playground::kFolders; ++folder) {
    const LookupArgs args{root, Playground::folder_name(folder)};
    const LookupReply reply = co_await call(args, Status::ok);
    folders_.push_back(reply.file);
    if (creator) co_await create(name_fact(folder, 0));
  }
}

Fact Actor::random_name(uint64_t least) {
  const uint64_t folder = runtime().below(Playground::kFolders);
  return name_fact(folder, least + runtime().below(Playground::kNames - least));
}

Task<void> Actor::random_step() {
  is_stepping_ = true;
  Scope step;
  step.spawn(step_to_its_end());
  while (is_stepping_) co_await step_ended_.wait();
}

Task<void> Actor::step_to_its_end() {
  co_await choose_step();
  is_stepping_ = false;
  step_ended_.notify_all();
}

// Random numbers are drawn in statements of their own, since the order of
// arguments differs between compilers, and a seed must mean the same everywhere.
Task<void> Actor::choose_step() {
  const Fact changed = random_name(1);
  const Fact other = random_name(1);
  const Fact used = runtime().one_in(3) ? changed : name_fact(changed.subject, 0);
  const uint64_t first = runtime().below(kCells);
  const uint64_t count = 1 + runtime().below(kCells - first);
  const uint64_t roll = runtime().below(100);
  if (roll < 8) return create(changed);
  if (roll < 12) return remove(changed);
  if (roll < 17) return rename(changed, other);
  if (roll < 21) return open(folders_[changed.subject]);
  if (roll < 28) return list(changed.subject);
  if (roll < 36) return look_up(changed);
  if (!files_.contains(used)) return look_up(used);

  const Handle& file = files_[used];
  if (roll < 46) return open(file);
  if (roll < 74) return read(file, first, count);
  if (roll < 83) return write(file, first, std::min<uint64_t>(count, 2), Stability::unstable);
  if (roll < 90) return write(file, first, std::min<uint64_t>(count, 3), Stability::file_sync);
  if (roll < 93) return truncate(file, first);
  return commit(uncommitted_.empty() ? file : uncommitted_.begin()->first);
}

Task<void> Actor::read_everything() {
  is_stepping_ = false;  // A crash may have ended its last step.
  for (uint64_t folder = 0; folder < Playground::kFolders; ++folder) {
    co_await open(folders_[folder]);
    co_await list(folder);
    for (uint64_t index = 0; index < Playground::kNames; ++index) {
      const Fact name = name_fact(folder, index);
      co_await look_up(name);
      if (files_.contains(name)) co_await read(files_[name], 0, kCells);
    }
  }
}

void Actor::inspect_origin() {
  const Look look{client_, runtime().now(), runtime().now(), runtime().now(), true};
  for (uint64_t folder = 0; folder < Playground::kFolders; ++folder) {
    for (uint64_t index = 0; index < Playground::kNames; ++index) {
      const Fact name = name_fact(folder, index);
      const std::optional<std::string> content = playground_.world().tree().content(path_of(name));
      if (content.has_value() != files_.contains(name))
        throw Failure("a client and the origin disagree on " + path_of(name));
      if (!content) continue;
      const Value file = playground_.number_of(files_[name]);
      if (playground_.was_stale(file))
        throw Failure(fmt::format("file {} gave an I/O error or was called stale, and it exists", file));
      playground_.saw_cells(file, 0, kCells, *content, look);
    }
  }
}

}  // namespace tailorfs::sim
