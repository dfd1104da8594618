//! Every kernel, in every flavour that it is compiled in.

/// How a module represents and multiplies 64-bit words.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Flavour {
    /// `uint64_t`, tuned.
    Int64,
    /// Pairs of 32-bit words, tuned.
    Pairs,
    /// `uint64_t` with exact quotients and a fold in every butterfly: the baseline.
    Textbook,
}

impl Flavour {
    /// In the order of the embedded modules.
    pub const ALL: [Self; 3] = [Self::Int64, Self::Pairs, Self::Textbook];

    /// Its part of a file name; in capitals, the macro that selects it.
    pub fn name(self) -> &'static str {
        ["int64", "pairs", "textbook"][self as usize]
    }
}

macro_rules! flavours {
    ($name:literal, $suffix:literal) => {
        [
            include_bytes!(concat!("../spirv/", $name, ".int64", $suffix, ".spv")),
            include_bytes!(concat!("../spirv/", $name, ".pairs", $suffix, ".spv")),
            include_bytes!(concat!("../spirv/", $name, ".textbook", $suffix, ".spv")),
        ]
    };
}

macro_rules! kernels {
    ($($variant:ident = $name:literal [$($suffix:literal),+],)+) => {
        /// A source file in `kernels/`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Kernel {
            $(#[doc = concat!("`", $name, ".comp`")] $variant,)+
        }

        impl Kernel {
            /// Every kernel.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The source file's stem.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            /// Whether it is also compiled with subgroup shuffles.
            pub fn can_shuffle(self) -> bool {
                match self { $(Self::$variant => [$($suffix),+].len() > 1,)+ }
            }

            fn embedded(self) -> &'static [[&'static [u8]; 3]] {
                match self { $(Self::$variant => &[$(flavours!($name, $suffix)),+],)+ }
            }
        }
    };
}

kernels! {
    Add = "add" [""],
    Automorphism = "automorphism" [""],
    SumTerms = "sum_terms" [""],
    SumFewTerms = "sum_few_terms" [""],
    BabySteps = "baby_steps" [""],
    Multiply = "multiply" [""],
    MixedRadix = "mixed_radix" [""],
    Convert = "convert" [""],
    NttForward = "ntt_forward" ["", ".shuffles"],
    NttInverse = "ntt_inverse" ["", ".shuffles"],
    SwitchInverse = "switch_inverse" ["", ".shuffles"],
    LiftForward = "lift_forward" [""],
    ExpandForward = "expand_forward" [""],
    KeyProduct = "key_product" ["", ".shuffles"],
    DivideForward = "divide_forward" ["", ".shuffles"],
    PeakMultiply = "peak_multiply" [""],
}

/// One compiled form of a kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Module {
    kernel: Kernel,
    flavour: Flavour,
    shuffles: bool,
}

impl Module {
    /// `shuffles` is ignored for a kernel that exchanges nothing.
    pub fn new(kernel: Kernel, flavour: Flavour, shuffles: bool) -> Self {
        Self { kernel, flavour, shuffles: shuffles && kernel.can_shuffle() }
    }

    /// Every module.
    pub fn all() -> impl Iterator<Item = Self> {
        let forms = |kernel: Kernel| {
            [false, true].into_iter().filter(move |&shuffles| !shuffles || kernel.can_shuffle())
        };
        Kernel::ALL.iter().flat_map(move |&kernel| {
            forms(kernel)
                .flat_map(move |shuffles| Flavour::ALL.map(|flavour| Self { kernel, flavour, shuffles }))
        })
    }

    /// Its kernel.
    pub fn kernel(self) -> Kernel {
        self.kernel
    }

    /// Its arithmetic.
    pub fn flavour(self) -> Flavour {
        self.flavour
    }

    /// Whether it uses subgroup shuffles.
    pub fn shuffles(self) -> bool {
        self.shuffles
    }

    /// Its file in `spirv/`.
    pub fn file_name(self) -> String {
        format!(
            "{}.{}{}.spv",
            self.kernel.name(),
            self.flavour.name(),
            if self.shuffles { ".shuffles" } else { "" }
        )
    }

    /// The SPIR-V words.
    pub fn words(self) -> Vec<u32> {
        let bytes = self.kernel.embedded()[usize::from(self.shuffles)][self.flavour as usize];
        bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect()
    }
}
