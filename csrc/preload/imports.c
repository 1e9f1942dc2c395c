/* Whether a program or library refers to `environ`. The file may be anything, so each offset is checked. */
#include <elf.h>

#include "library.h"
#include "preload.h"
#include "shared/text.h"

struct object {
    struct piece file;
    const Elf64_Phdr *segments, *segments_end;
    uint64_t symbols, names, gnu_hash, old_hash; /* addresses, or 0 */
};

static const void *at_offset(struct piece file, uint64_t offset, uint64_t size) {
    return offset <= file.size && size <= file.size - offset ? (const char *)file.data + offset : NULL;
}

static const void *at_address(const struct object *object, uint64_t address, uint64_t size) {
    for (const Elf64_Phdr *segment = object->segments; address && segment < object->segments_end; segment++)
        if (segment->p_type == PT_LOAD && address - segment->p_vaddr < segment->p_filesz)
            return at_offset(object->file, address - segment->p_vaddr + segment->p_offset, size);
    return NULL;
}

static bool is_named(const struct object *object, const Elf64_Sym *symbol, const char *name) {
    size_t size = strlen(name) + 1;
    const char *text = at_address(object, object->names + symbol->st_name, size);
    return text && !memcmp(text, name, size);
}

/* Go's runtime takes the environment from the stack. It exports this function wherever it is linked with C. */
static const char wanted[][16] = {"environ", "_environ", "__environ", "_cgo_topofstack"};
#define GO_SYMBOL 3

static enum environ_use use_by_symbol(const struct object *object, uint32_t index) {
    const Elf64_Sym *symbol = at_address(object, object->symbols + index * sizeof *symbol, sizeof *symbol);
    if (!symbol) return ENVIRON_UNKNOWN;
    /* Most imports are functions, whose names are then not worth a page fault. */
    if (ELF64_ST_TYPE(symbol->st_info) == STT_FUNC && symbol->st_shndx == SHN_UNDEF) return ENVIRON_UNUSED;
    for (size_t i = 0; i < COUNT(wanted); i++)
        if (is_named(object, symbol, wanted[i])) return i == GO_SYMBOL ? ENVIRON_UNKNOWN : ENVIRON_IMPORTED;
    return ENVIRON_UNUSED;
}

static enum environ_use worse(enum environ_use a, enum environ_use b) { return a > b ? a : b; }

static enum environ_use use_by_first_symbols(const struct object *object, uint32_t count) {
    enum environ_use use = ENVIRON_UNUSED;
    for (uint32_t i = 1; i < count && use != ENVIRON_UNKNOWN; i++) use = worse(use, use_by_symbol(object, i));
    return use;
}

/* Looks for `environ` among an object's symbols. Imports come before the hashed symbols. But a program's import of data
 * is a copy that it defines, and so is hashed. */
static enum environ_use use_by_gnu_hash(const struct object *object) {
    const struct gnu_hash_table *table = at_address(object, object->gnu_hash, sizeof *table);
    if (!table || !table->bucket_count) return ENVIRON_UNKNOWN;
    uint64_t buckets = object->gnu_hash + sizeof *table + table->filter_size * sizeof *table->filter;
    uint64_t chain = buckets + table->bucket_count * sizeof(uint32_t);
    enum environ_use use = use_by_first_symbols(object, table->first_symbol);
    for (size_t name = 0; name < COUNT(wanted); name++) {
        uint32_t hash = gnu_hash(wanted[name]);
        const uint32_t *word = at_address(object, buckets + hash % table->bucket_count * sizeof *word, sizeof *word);
        if (!word) return ENVIRON_UNKNOWN;
        for (uint32_t i = *word; i && i >= table->first_symbol; i++) {
            if (!(word = at_address(object, chain + (i - table->first_symbol) * sizeof *word, sizeof *word)))
                return ENVIRON_UNKNOWN;
            if ((*word | 1) == (hash | 1)) use = worse(use, use_by_symbol(object, i));
            if (*word & 1) break;
        }
    }
    return use;
}

static void read_dynamic_section(struct object *object, const Elf64_Phdr *segment) {
    const Elf64_Dyn *entry = at_offset(object->file, segment->p_offset, segment->p_filesz);
    for (size_t left = entry ? segment->p_filesz / sizeof *entry : 0; left-- && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_SYMTAB) object->symbols = entry->d_un.d_ptr;
        if (entry->d_tag == DT_STRTAB) object->names = entry->d_un.d_ptr;
        if (entry->d_tag == DT_GNU_HASH) object->gnu_hash = entry->d_un.d_ptr;
        if (entry->d_tag == DT_HASH) object->old_hash = entry->d_un.d_ptr;
    }
}

static bool is_go_note(struct piece file, const Elf64_Phdr *segment) {
    const char *owner = at_offset(file, segment->p_offset + sizeof(Elf64_Nhdr), sizeof "Go");
    return segment->p_type == PT_NOTE && owner && !memcmp(owner, "Go", sizeof "Go");
}

enum environ_use find_environ_use(struct piece file) {
    const Elf64_Ehdr *header = at_offset(file, 0, sizeof *header);
    if (!header || memcmp(header->e_ident, ELFMAG, SELFMAG)) return ENVIRON_UNUSED; /* No loader binds it. */
    struct object object = {.file = file};
    if (!(object.segments = at_offset(file, header->e_phoff, header->e_phnum * sizeof(Elf64_Phdr))))
        return ENVIRON_UNKNOWN;
    object.segments_end = object.segments + header->e_phnum;
    for (const Elf64_Phdr *segment = object.segments; segment < object.segments_end; segment++) {
        if (is_go_note(file, segment)) return ENVIRON_UNKNOWN;
        if (segment->p_type == PT_DYNAMIC) read_dynamic_section(&object, segment);
    }
    if (!object.symbols || !object.names) return ENVIRON_UNKNOWN;
    /* The older table's second word is the number of symbols. */
    const uint32_t *old_table = at_address(&object, object.old_hash, 2 * sizeof *old_table);
    return old_table ? use_by_first_symbols(&object, old_table[1]) : use_by_gnu_hash(&object);
}
